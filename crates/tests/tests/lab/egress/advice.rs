//! Set-ups in which steering cannot work are found, with what to change.

use anyhow::Result;
use weir_lab::peer::code;

use super::{APPLY, PREFIXES, balance, basis, controller, decide, hears_steering, offer_all, path, says};
use crate::star::{Star, inside, internal, same};

#[test]
fn a_sound_set_up_gets_no_warning() -> Result<()> {
    let (star, border) = controller(&[APPLY])?;
    balance(&star, &border)?;
    assert_eq!(star.show("steering")?["advice"], serde_json::json!([]));
    Ok(())
}

#[test]
fn a_border_that_hides_the_link_or_sends_only_its_best_path_is_named() -> Result<()> {
    let star = Star::up(1, &[&basis(""), APPLY, "interval = '1s'"])?;
    let border = star.join(1, &internal(1))?;
    border.announce(PREFIXES[0], &inside("10.0.1.2", &[64500]))?;
    says(&star, "neighbor 10.0.1.2 gives the border's own address")?;
    star.wait("the log", || same(star.weir().log().contains("turn off next-hop-self"), true))?;
    border.announce(PREFIXES[0], &path(PREFIXES[0], 1))?;
    says(&star, "neighbor 10.0.1.2 sends only its best")
}

#[test]
fn a_tie_that_only_the_border_can_settle_is_named() -> Result<()> {
    let (star, border) = controller(&[APPLY])?;
    border.announce(&format!("{}#2", PREFIXES[0]), &path(PREFIXES[0], 2).with_words(code::MED, &[10]))?;
    says(&star, "neighbor 10.0.1.2 has equally good paths")
}

#[test]
fn steering_that_a_reflector_sends_back_is_named() -> Result<()> {
    let (star, border) = controller(&[APPLY])?;
    for (prefix, (_, route)) in balance(&star, &border)? {
        let reflected = route.with(code::ORIGINATOR_ID, [10, 0, 0, 1]).with_words(code::CLUSTER_LIST, &[7]);
        border.announce(&format!("{prefix}#9"), &reflected)?;
    }
    says(&star, "neighbor 10.0.1.2 sends our steering back")?;
    hears_steering(&star, &border, &[2, 2, 3, 3]).map(drop)
}

#[test]
fn an_export_policy_that_holds_steering_back_is_named() -> Result<()> {
    let (star, _border) = controller(&[])?;
    star.reload(&[&basis("export = 'reject'"), APPLY])?;
    decide(star.weir())?;
    says(&star, "neighbor 10.0.1.2 is not sent our steering")
}

#[test]
fn paths_without_a_med_are_named_when_steering_by_med() -> Result<()> {
    let star = Star::up(1, &[&basis(""), APPLY, "steer-by = 'med'"])?;
    let border = star.join(1, &internal(1).with_add_path())?;
    offer_all(&border, |prefix, exit| path(prefix, exit).without(code::MED))?;
    star.finally("the paths", || same(&star.neighbor(1)?["accepted"], 18))?;
    decide(star.weir())?;
    says(&star, "set a MED of 10")
}
