//! A reload applies what differs, and nothing else.

use anyhow::{Result, ensure};
use weir_lab::Signal;
use weir_lab::peer::kind;
use weir_lab::router::Weir;

use crate::star::{A, B, C, Star, config, ebgp, external, via};

#[test]
fn defaults_that_are_written_out_change_nothing() -> Result<()> {
    let star = Star::up(2, &[&ebgp(1, ""), &ebgp(2, "")])?;
    let [source, watcher] = star.externals()?;
    source.announce(A, &via(1, &[]))?;
    star.hears(&watcher, &[A])?;
    watcher.heard().routes.clear();

    let top = "listen = ['0.0.0.0:179', '[::]:179']\ncluster-id = '10.0.0.1'\n\
               [kernel]\ninstall = true\ntable = 254\n[decision]\nmax-paths = 1";
    let keys = "port = 179\nhold-time = '1m 30s'\nnext-hop-self = false\nfour-octet-as = true\nenabled = true\n\
                extended-messages = true\nroute-reflector-client = false\nadd-path = { receive = false, send = false }";
    star.reload(&[&ebgp(1, ""), &ebgp(2, "")])?;
    star.reload(&[top, &ebgp(2, keys), &ebgp(1, &format!("{keys}\ndescription = 'new words'"))])?;

    // The watcher forgot A, so it has it again only if Weir sent it again.
    source.announce(B, &via(1, &[]))?;
    star.hears_that(&watcher, B, |_| Ok(()))?;
    star.hears_many(&watcher, 1)?;
    assert_eq!(source.heard().count(kind::ROUTE_REFRESH), 0);
    Ok(())
}

#[test]
fn sighup_reloads() -> Result<()> {
    let star = Star::up(1, &[&format!("networks = ['{A}', '{B}']"), &ebgp(1, "")])?;
    let [watcher] = star.externals()?;
    star.hears(&watcher, &[A, B])?;
    star.weir().write(Weir::CONFIG, config(&[&format!("networks = ['{B}', '{C}']"), &ebgp(1, "")]))?;
    star.weir().signal(Signal::HUP)?;
    star.hears(&watcher, &[B, C])
}

#[test]
fn a_tighter_export_policy_withdraws_and_a_looser_one_announces() -> Result<()> {
    let neighbors = [ebgp(1, ""), ebgp(2, "export = 'out'"), ebgp(3, "")].concat();
    let only = |prefixes: &[&str]| format!("[[policy.out]]\nmatch = {{ prefix = {prefixes:?} }}\naction = 'accept'");
    let star = Star::up(3, &[&neighbors, &only(&[A, B])])?;
    let [source, filtered, unfiltered] = star.externals()?;
    [A, B, C].iter().try_for_each(|prefix| source.announce(prefix, &via(1, &[])))?;
    star.hears(&filtered, &[A, B])?;
    for prefixes in [&[B][..], &[A, C], &[A, B, C], &[C]] {
        star.reload(&[&neighbors, &only(prefixes)])?;
        star.hears(&filtered, prefixes)?;
        star.hears(&unfiltered, &[A, B, C])?;
    }
    Ok(())
}

#[test]
fn only_the_sessions_that_must_end_do() -> Result<()> {
    let star = Star::up(4, &[&ebgp(1, ""), &ebgp(2, ""), &ebgp(3, "")])?;
    let [kept, changed, removed] = star.externals()?;
    kept.announce(A, &via(1, &[]))?;
    removed.announce(B, &via(3, &[]))?;
    star.hears(&kept, &[B])?;

    star.reload(&[&ebgp(1, ""), &ebgp(2, "add-path = { receive = true }"), &ebgp(4, "")])?;
    assert_eq!(star.ends(&changed)?[0][..2], [6, 6], "Cease: other configuration change");
    assert_eq!(star.ends(&removed)?[0][..2], [6, 3], "Cease: peer de-configured");
    star.hears(&kept, &[])?;
    [2, 4].into_iter().try_for_each(|link| star.hears(&star.join(link, &external(link))?, &[A]))
}

#[test]
fn a_bad_file_leaves_the_running_configuration_alone() -> Result<()> {
    let star = Star::up(1, &[&format!("networks = ['{A}']"), &ebgp(1, "")])?;
    let [watcher] = star.externals()?;
    let cases = [("hold-tme = '9s'", "hold-time"), ("import = 'absent'", "absent"), ("passive = ", "weir.toml")];
    for (line, words) in cases {
        star.weir().write(Weir::CONFIG, config(&[&format!("networks = ['{B}']"), &ebgp(1, line)]))?;
        let refusal = star.weir().output("weir reload")?;
        let said = String::from_utf8(refusal.stderr)?;
        assert!(refusal.status.code() == Some(1) && said.contains(words), "{line}: {}: {said}", refusal.status);
    }
    let logged = star.weir().log().len();
    star.weir().signal(Signal::HUP)?;
    star.wait("a complaint in the log", || {
        ensure!(star.weir().log()[logged..].contains("weir.toml"), "there is none");
        Ok(())
    })?;
    star.hears(&watcher, &[A])
}

#[test]
fn a_dry_run_says_what_would_change_and_changes_nothing() -> Result<()> {
    let star = Star::up(1, &[&format!("networks = ['{A}']"), &ebgp(1, "")])?;
    let [watcher] = star.externals()?;
    star.weir().write(Weir::CONFIG, config(&[]))?;
    let said = star.weir().run("weir reload --dry-run")?;
    assert!(said.contains("10.0.1.2"), "{said}");
    star.hears(&watcher, &[A])
}
