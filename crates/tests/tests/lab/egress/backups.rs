//! The primary-backup strategy: its routes, its standby, and unmodified borders falling to the planned links.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use serde_json::{Value, json};
use weir_lab::peer::{Peer, code};
use weir_lab::router::{Bird, Router, Weir, kernel};
use weir_lab::{Lab, Signal, Topology};

use super::borders::{file, imbalance};
use super::{APPLY, MARKER, PREFIXES, basis, border, column, decide, is_steering, next_hop, says};
use crate::data::repository;
use crate::failover::in_kernel;
use crate::star::{A, LOCAL_AS, Star, config, ebgp, ibgp, internal, ip, neighbor, same, via};

const PLANNING: &str = "strategy = 'primary-backup'";

/// Each planned prefix's primary and backup link.
type Plan = BTreeMap<IpNet, [String; 2]>;

fn plan(report: &Value) -> Result<Plan> {
    let entry = |row: &Value| {
        let links = [row["shares"][0]["link"].as_str()?, row["backup"].as_str()?];
        Some((row["prefix"].as_str()?.parse().ok()?, links.map(str::to_owned)))
    };
    let rows = report["prefixes"].as_array().into_iter().flatten();
    rows.map(|row| entry(row).with_context(|| format!("{row} is no plan"))).collect()
}

fn two_paths(config: &str) -> String {
    config.replace("{ receive = true }", "{ receive = true, send = 2 }")
}

/// Waits until a peer has exactly the plan's routes: the primaries at `preference`, and the backups one lower.
fn hears_plan(star: &Star, peer: &Peer, plan: &Plan, preference: u32) -> Result<()> {
    let exit = |link: &String| (1..).zip(["a", "b", "c"]).find(|(_, name)| name == link).map_or(0, |(exit, _)| exit);
    let mut wanted = BTreeMap::new();
    for (prefix, links) in plan {
        for (link, preference) in links.iter().zip([preference, preference - 1]) {
            wanted.insert((*prefix, vec![preference]), Some(ip(&next_hop(&prefix.to_string(), exit(link)))));
        }
    }
    star.wait("the plan's routes", || {
        let heard = peer.heard();
        let marked = heard.routes.iter().filter(|(_, route)| is_steering(route));
        let found = marked.map(|((prefix, _), route)| ((*prefix, route.words(code::LOCAL_PREF)), route.next_hop()));
        same(&found.collect::<BTreeMap<_, _>>(), &wanted)
    })
}

#[test]
fn a_plan_is_two_paths_and_a_standby_repeats_both_below_them() -> Result<()> {
    // The standby has the border on link 1, as `weir`. The first controller has it on link 2.
    let from_first = ibgp(3, "add-path = { receive = true }");
    let standby = config(&[&two_paths(&basis("")), &from_first, APPLY, PLANNING, "standby-for = '10.0.3.2'"]);
    let to_standby = neighbor("10.0.3.1", LOCAL_AS, "passive = false\nconnect-retry = '1s'\nadd-path = { send = 2 }");
    let first = config(&[&two_paths(&basis("")).replace("10.0.1.2", "10.0.2.2"), &to_standby, APPLY, PLANNING]);
    let (star, of_standby, of_first) = super::pair(&standby, &first)?;

    let plan = plan(&decide(&star["first"])?)?;
    assert!(plan.len() >= 3, "{plan:?}");
    hears_plan(&star, &of_first, &plan, 1000)?;
    hears_plan(&star, &of_standby, &plan, 998)
}

#[test]
fn a_change_of_routes_starts_a_plan_between_intervals_and_one_path_is_warned_of() -> Result<()> {
    let star = Star::up(1, &[&basis(""), APPLY, PLANNING, "interval = '1000h'"])?;
    let border = border(&star)?;
    says(&star, "learns a backup only after the failure")?;
    assert_eq!(decide(star.weir())?["egress"]["decision"]["trigger"], "operator");
    let failure = star.show("links")?[0]["outlook"]["failure"].clone();
    assert!(!column(&failure["takers"], "link").is_empty() && failure["stranded_bps"] == 0.0, "{failure}");

    PREFIXES.iter().try_for_each(|prefix| border.withdraw(&format!("{prefix}#3")))?;
    star.wait("a new decision", || same(&star.show("steering")?["egress"]["decision"]["trigger"], "routing"))
}

#[test]
fn a_weir_border_has_the_planned_backups_in_its_kernel() -> Result<()> {
    let link =
        |n| format!("[[link]]\nname = 'eth{n}'\nnext-hops = ['10.0.{n}.2']\ncapacity = '100Gbps'\n{}", ebgp(n, ""));
    let star =
        Star::up(4, &[&[1, 2, 3].map(link).concat(), &ibgp(4, "add-path = { receive = true }"), APPLY, PLANNING])?;
    let providers = star.externals::<3>()?;
    for (link, provider) in (1..).zip(&providers) {
        let route = via(link, &[7; 3][..link.into()]);
        PREFIXES[..5].iter().chain([&A]).try_for_each(|prefix| provider.announce(prefix, &route))?;
    }
    let protects = |prefix: &str, primary: &str, backup: &str| {
        let wanted = json!([[primary, false], [backup, true]]);
        star.finally("the backup", || same(&in_kernel(star.weir(), prefix)?, &wanted))
    };
    protects(A, "eth1", "eth2")?;
    star.finally("the last provider", || same(&star.neighbor(3)?["accepted"], 6))?;

    let plan = plan(&decide(star.weir())?)?;
    let next_best = |primary: &str| if primary == "eth1" { "eth2" } else { "eth1" };
    assert!(
        plan.values().any(|[primary, backup]| backup != next_best(primary)),
        "BGP alone would give the backups of {plan:?}"
    );
    plan.iter().try_for_each(|(prefix, [primary, backup])| protects(&prefix.to_string(), primary, backup))?;

    // The plan of a controller elsewhere.
    let controller = star.join(4, &internal(4).with_add_path())?;
    for (link, preference) in [(2, 1000), (3, 999)] {
        let route = via(link, &[7]).with_words(code::LOCAL_PREF, &[preference]);
        controller.announce(&format!("{A}#{link}"), &route.with_words(code::LARGE_COMMUNITIES, &MARKER))?;
    }
    protects(A, "eth2", "eth3")
}

/// The provider by which the client's packets to each prefix leave, going by the borders' kernels.
fn exits(lab: &Lab) -> Result<BTreeMap<IpNet, String>> {
    let (frr, bird) = (kernel::routes(&lab["frr"], "proto bgp")?, kernel::routes(&lab["bird"], "proto bird")?);
    let provider = |hops: &[String]| {
        let providers = [("10.0.1.2 ", "transit-a"), ("10.0.2.2 ", "transit-b"), ("10.0.3.2 ", "transit-c")];
        providers
            .into_iter()
            .find(|(address, _)| matches!(hops, [hop] if hop.starts_with(address)))
            .map(|(_, name)| name)
    };
    let exit = |(prefix, hops): (&IpNet, &Vec<String>)| {
        Some((*prefix, provider(hops).or_else(|| provider(bird.get(prefix)?))?.to_owned()))
    };
    Ok(frr.iter().filter_map(exit).collect())
}

#[test]
fn bird_and_frr_fall_to_the_planned_backups_without_a_word_from_weir() -> Result<()> {
    let lab = Lab::up(Topology::load(repository("labs/te-reflector/te-reflector.clab.yml"))?)?;
    let (weir, bird, frr) = (&lab["weir"], &lab["bird"], &lab["frr"]);
    let planning = two_paths(&file("weir.toml")?).replace("mode = \"advise\"", &format!("mode = 'apply'\n{PLANNING}"));
    // Where the second-best paths tie, FRR would fall to its own and not to the one that Weir takes for BGP's choice.
    let longer = "{ bgp_path.prepend(64497); bgp_path.prepend(64498); }";
    lab["transit-c"]
        .write("/etc/bird/provider.conf", file("provider.conf")?.replace("bgp_path.prepend(64497);", longer))?;
    Bird.reload(&lab["transit-c"], &file("transit-c.conf")?)?;
    Weir.reload(weir, &planning)?;
    Bird.reload(bird, &file("bird.conf")?.replace("add paths tx", "add paths on"))?;

    // Two thirds of the traffic start on one link. With the best plan, any two links share it all evenly.
    lab.wait("a good plan", || {
        let outlooks = column(&Weir.show(weir, "links")?, "outlook");
        let total: f64 = outlooks.iter().filter_map(|outlook| outlook["predicted_bps"].as_f64()).sum();
        let worst =
            outlooks.iter().filter_map(|outlook| outlook["failure"]["max_utilisation"].as_f64()).fold(0.0, f64::max);
        ensure!(total > 0.0 && worst * 4e6 < 0.54 * total, "the worst failure is {worst} of a link, for {total} bit/s");
        Ok(())
    })?;
    weir.run("weir te pause")?;
    let report = Weir.show(weir, "steering")?;
    assert_eq!(report["advice"], json!([]));
    let plan = plan(&report)?;
    let follows_plan = |failed: &str| {
        lab.wait(&format!("the planned exits with {failed} down"), || {
            let exits = exits(&lab)?;
            let landing = |[primary, backup]: &[String; 2]| if primary == failed { backup } else { primary }.clone();
            plan.iter()
                .try_for_each(|(prefix, links)| same((prefix, exits.get(prefix)), (prefix, Some(&landing(links)))))
        })
    };
    follows_plan("none")?;
    lab.wait("the backups at both borders", || {
        let backups = |paths: Vec<weir_lab::router::Path>| paths.iter().filter(|it| it.local_pref == Some(999)).count();
        same([backups(Bird.paths(bird)?), backups(weir_lab::router::Frr.paths(frr)?)], [plan.len(); 2])
    })?;

    weir.signal(Signal::STOP)?;
    bird.run("ip link set eth1 down")?;
    // As the IGP would.
    frr.run("ip route del 10.0.1.0/24")?;
    follows_plan("transit-a")?;
    // Half of the traffic on each of two links of three. Plain BGP would put most of it on one.
    imbalance(&lab, 1.5..1.68)?;
    weir.signal(Signal::CONT)
}
