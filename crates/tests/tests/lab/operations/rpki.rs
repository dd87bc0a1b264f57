//! Origin validation and ASPA, with their records from stayrtr.

use std::io::Read;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use socket2::Type;
use weir_lab::peer::{Attributes, Connection, kind};
use weir_lab::{NodeSpec, Signal};

use super::{BirdPeer, lab};
use crate::star::{A, B, C, SIX, Star, ebgp, external, same, via};

const RECORDS: &str = "/run/records.json";

/// A validator's output: prefixes with their longest length and origin, and customers with their providers.
pub(super) fn records(roas: &[(&str, u8, u32)], aspas: &[(u32, &[u32])]) -> String {
    let roas = roas.iter().map(|(prefix, longest, asn)| json!({"prefix": prefix, "maxLength": longest, "asn": asn}));
    let aspas = aspas.iter().map(|(customer, providers)| json!({"customer_asid": customer, "providers": providers}));
    let (roas, aspas): (Value, Value) = (roas.collect(), aspas.collect());
    json!({"roas": roas, "provider_authorizations": {"ipv4": aspas, "ipv6": aspas}}).to_string()
}

pub(super) fn stayrtr(version: u8, records: &str) -> NodeSpec {
    let flags = "-bind :3323 -metrics.addr '' -checktime=false -refresh 1";
    NodeSpec::host().file(RECORDS, records).cmd(&format!("stayrtr {flags} -protocol {version} -cache {RECORDS}"))
}

fn publish(star: &Star, link: u8, records: &str) -> Result<()> {
    star.router(link).write("/run/new.json", records)?;
    star.router(link).run(&format!("mv /run/new.json {RECORDS}")).map(drop)
}

fn cache(link: u8, keys: &str) -> String {
    format!("[[rpki]]\nserver = '10.0.{link}.2:3323'\n{keys}\n")
}

fn rejecting(check: &str) -> String {
    format!("[[policy.in]]\nmatch = {{ {check} = 'invalid' }}\naction = 'reject'\n[[policy.in]]\naction = 'accept'\n")
}

#[test]
fn origins_are_validated_by_all_caches_as_their_records_change_and_expire() -> Result<()> {
    const LONG: &str = "192.0.2.0/25";
    let first = records(&[(A, 24, 7), (B, 24, 8), (SIX, 48, 8)], &[]);
    let second = records(&[(A, 24, 7), (C, 24, 0)], &[]);
    let bird = [A, LONG, B, C].iter().fold(BirdPeer::on(1), |bird, prefix| bird.route(prefix, &[7]));
    let rest = [ebgp(1, "import = 'in'"), ebgp(4, "import = 'in'"), rejecting("rpki"), cache(2, "")].concat();
    let star = lab(&[&rest, &cache(3, "expire = '4s'")], [bird.spec(), stayrtr(2, &first), stayrtr(1, &second)], 1)?;
    let peer = star.join(4, &external(4))?;
    peer.announce(SIX, &Attributes::new(&[64604, 7], "2001:db8:4::2".parse()?))?;
    star.across_a_reload(|| {
        star.says("show rpki", &["10.0.2.2:3323 connected 2", "10.0.3.2:3323 connected 1"])?;
        star.holds(&[A])?;
        star.says(&format!("explain {A}"), &["origin valid"])?;
        [LONG, B, C, SIX].iter().try_for_each(|it| star.says(&format!("explain {it}"), &["origin invalid", "rejected"]))
    })?;
    let heard = star.neighbor(1)?["session"]["updates_received"].clone();

    // The other cache still has the record for A, so the longer prefix stays invalid.
    publish(&star, 2, &records(&[(B, 24, 7), ("2001:db8::/32", 48, 7)], &[]))?;
    star.holds(&[A, B, SIX])?;
    publish(&star, 3, &records(&[(A, 25, 7), (C, 24, 0)], &[]))?;
    star.holds(&[A, LONG, B, SIX])?;

    // A cache that is lost keeps its records until they expire.
    star.router(2).stop(Signal::KILL)?;
    star.router(3).stop(Signal::KILL)?;
    star.holds(&[A, LONG, B, C, SIX])?;
    star.says(&format!("explain {C}"), &["origin unknown"])?;
    star.says(&format!("explain {B}"), &["origin valid"])?;
    star.says("show rpki", &["10.0.2.2:3323 down", "10.0.3.2:3323 down"])?;
    publish(&star, 2, &records(&[(B, 24, 9)], &[]))?;
    [2, 3].into_iter().try_for_each(|link| star.router(link).start())?;
    star.holds(&[A, LONG, SIX])?;

    star.reload(&[&rest])?;
    star.holds(&[A, LONG, C, SIX])?;
    same(&star.neighbor(1)?["session"]["updates_received"], &heard)?;
    same(peer.heard().count(kind::ROUTE_REFRESH), 0)
}

/// The connection stays open and the cache is not heard, as behind a link that has failed.
#[test]
fn the_records_of_a_cache_that_hangs_expire_in_time_and_a_new_expiry_keeps_them() -> Result<()> {
    let rest = [ebgp(2, "import = 'in'"), ebgp(3, ""), rejecting("rpki")].concat();
    let star = lab(&[&rest, &cache(1, "")], [stayrtr(2, &records(&[(A, 24, 7)], &[]))], 2)?;
    let (source, watcher) = (star.join(2, &external(2))?, star.join(3, &external(3))?);
    star.says("show rpki", &["connected"])?;
    source.announce(A, &via(2, &[8]))?;
    star.says("show routes --rejected", &[A])?;

    star.router(1).run("ip route add blackhole 10.0.1.1")?;
    star.reload(&[&rest, &cache(1, "expire = '1h'")])?;
    star.settle()?;
    same(&star.show("rpki")?[0]["roas"], 1)?;
    star.hears(&watcher, &[])?;
    star.reload(&[&rest, &cache(1, "expire = '2s'")])?;
    star.wait_for(Duration::from_secs(60), "the expiry", || same(watcher.heard().routes.len(), 1))
}

#[test]
fn paths_are_verified_upstream_from_a_customer_and_downstream_from_a_provider() -> Result<()> {
    // 1 buys from 2, and 2 from both neighbors. 3 buys from 4 alone, and 5 has registered nothing.
    let aspas =
        |of_three: &[u32]| records(&[(SIX, 48, 1)], &[(1, &[2]), (2, &[64601, 64602]), (3, of_three), (64602, &[9])]);
    let customer = BirdPeer::on(1).route(A, &[2, 1]).route(B, &[3]).route(C, &[5]);
    let provider = BirdPeer::on(2).route("10.1.0.0/16", &[3]).route("10.2.0.0/16", &[3, 1]);
    let neighbors = ebgp(1, "import = 'in'\nrole = 'customer'") + &ebgp(2, "import = 'in'\nrole = 'provider'");
    let nodes = [customer.spec(), provider.spec(), stayrtr(2, &aspas(&[4]))];
    let star = lab(&[&neighbors, &rejecting("aspa"), &cache(3, "")], nodes, 0)?;
    let outcome = |prefix, word| star.says(&format!("explain {prefix}"), &[&format!("ASPA {word}")]);
    star.across_a_reload(|| {
        // One hop that is neither up nor down is a peering, which a provider may pass on and a customer may not.
        let outcomes =
            [(A, "valid"), (B, "invalid"), (C, "unknown"), ("10.1.0.0/16", "valid"), ("10.2.0.0/16", "invalid")];
        outcomes.into_iter().try_for_each(|(prefix, word)| outcome(prefix, word))?;
        star.holds(&[A, C, "10.1.0.0/16"])?;
        same(&star.show("rpki")?[0]["aspas"], 4)
    })?;
    publish(&star, 3, &aspas(&[4, 64601]))?;
    star.holds(&[A, B, C, "10.1.0.0/16"])?;
    outcome(B, "valid")?;
    publish(&star, 3, &records(&[(SIX, 48, 1)], &[(5, &[4])]))?;
    star.holds(&[A, B, "10.1.0.0/16", "10.2.0.0/16"])
}

#[test]
fn a_cache_that_hangs_up_on_a_version_is_asked_in_each_older_one_and_then_the_newest_again() -> Result<()> {
    let star = Star::up(1, &[])?;
    let listener = star["peers"].socket(Type::STREAM, "10.0.1.2:3323".parse()?)?;
    listener.listen(4)?;
    star.reload(&[&cache(1, "")])?;
    for version in [2, 1, 0, 2] {
        let (connection, mut query) = (Connection::accept(&listener)?, [0; 8]);
        connection.stream().read_exact(&mut query)?;
        assert_eq!(query, [version, 2, 0, 0, 0, 0, 0, 8], "a Reset Query");
    }
    Ok(())
}
