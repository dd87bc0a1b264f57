//! Several paths for a prefix (RFC 7911), and the ways in which they get stuck.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use weir_lab::peer::{Peer, code, kind, message};

use crate::star::{A, Star, community, ebgp, external, host, ibgp, inside, internal, same, via};

const RECEIVE: &str = "add-path = { receive = true }";

/// Waits until the paths that a peer has end in exactly these AS numbers.
fn hears_origins(star: &Star, peer: &Peer, origins: &[u32]) -> Result<()> {
    star.hears(peer, &vec![A; origins.len()])?;
    star.wait("the right paths", || {
        let paths = peer.heard().routes.values().map(|route| route.as_path()).collect::<Result<Vec<_>>>()?;
        same(
            paths.iter().filter_map(|path| path.last()).collect::<BTreeSet<_>>(),
            origins.iter().collect::<BTreeSet<_>>(),
        )
    })
}

#[test]
fn a_reflector_withdraws_every_path_that_it_sent() -> Result<()> {
    let client = |link| ibgp(link, "route-reflector-client = true\nadd-path = { receive = true, send = 'all' }");
    let star = Star::up(3, &[&client(1), &client(2), &client(3)])?;
    let [first, second, watcher] = [1, 2, 3].map(|link| star.join(link, &internal(link).with_add_path()));
    let (first, second, watcher) = (first?, second?, watcher?);
    // Both use the same identifiers, which Weir must keep apart.
    for id in [1, 2] {
        first.announce(&format!("{A}#{id}"), &inside("10.0.1.2", &[10 + id]))?;
        second.announce(&format!("{A}#{id}"), &inside("10.0.2.2", &[20 + id]))?;
    }
    hears_origins(&star, &watcher, &[11, 12, 21, 22])?;
    hears_origins(&star, &first, &[21, 22])?;

    first.withdraw(&format!("{A}#1"))?;
    hears_origins(&star, &watcher, &[12, 21, 22])?;
    drop(second);
    hears_origins(&star, &watcher, &[12])?;
    first.withdraw(&format!("{A}#2"))?;
    star.hears(&watcher, &[])?;
    star.hears(&first, &[])
}

#[test]
fn a_path_that_export_comes_to_reject_is_withdrawn() -> Result<()> {
    let policy = "[[policy.out]]\nmatch = { community = '64601:666' }\naction = 'reject'\n\
                  [[policy.out]]\naction = 'accept'";
    let star = Star::up(2, &[&ebgp(1, RECEIVE), &ibgp(2, "export = 'out'\nadd-path = { send = 'all' }"), policy])?;
    let (source, watcher) = (star.join(1, &external(1).with_add_path())?, star.join(2, &internal(2).with_add_path())?);
    for id in [1, 2] {
        source.announce(&format!("{A}#{id}"), &via(1, &[id]))?;
    }
    hears_origins(&star, &watcher, &[1, 2])?;
    source.announce(&format!("{A}#2"), &via(1, &[2]).with_words(code::COMMUNITIES, &[community(64601, 666)]))?;
    hears_origins(&star, &watcher, &[1])
}

#[test]
fn the_best_two_paths_are_sent_and_a_refresh_sends_no_more() -> Result<()> {
    let star = Star::up(2, &[&ebgp(1, RECEIVE), &ibgp(2, "add-path = { send = 2 }")])?;
    let (source, watcher) = (star.join(1, &external(1).with_add_path())?, star.join(2, &internal(2).with_add_path())?);
    for id in [4, 2, 3, 1] {
        source.announce(&format!("{A}#{id}"), &via(1, &vec![id; id as usize]))?;
    }
    hears_origins(&star, &watcher, &[1, 2])?;

    let before = std::mem::take(&mut watcher.heard().routes);
    watcher.send(&message(kind::ROUTE_REFRESH, &[0, 1, 0, 1]))?;
    hears_origins(&star, &watcher, &[1, 2])?;
    assert_eq!(watcher.heard().routes, before);

    source.withdraw(&format!("{A}#1"))?;
    hears_origins(&star, &watcher, &[2, 3])?;
    drop(source);
    star.hears(&watcher, &[])
}

#[test]
fn path_identifiers_count_towards_the_size_of_an_update() -> Result<()> {
    let star = Star::up(2, &[&ebgp(1, ""), &ibgp(2, "add-path = { send = 'all' }")])?;
    let source = star.join(1, &external(1))?;
    let hosts: Vec<_> = (0..4 * 809).map(host).collect();
    for prefixes in hosts.chunks(809) {
        let update = via(1, &[1, 2]).announce(prefixes);
        assert_eq!(update.len(), 4096, "the longest message that is allowed");
        source.send(&update)?;
    }
    star.finally("the table", || same(&star.neighbor(1)?["accepted"], hosts.len()))?;

    // The peer ends its session if a message is too long.
    let watcher = star.join(2, &internal(2).with_add_path())?;
    star.hears_many(&watcher, hosts.len())?;
    let longest = watcher.heard().messages.iter().map(|message| message.1).max();
    ensure!(longest > Some(4096 - 9), "no UPDATE was full, so the limit was not tried: {longest:?}");
    drop(source);
    star.hears(&watcher, &[])
}
