//! The RIB's paths seen as links, for the daemon and for the offline commands.

use bgp_wire::Community;
use ipnet::IpNet;
use rib::{Exit, Rib};
use te::{LinkId, LinkName, Paths};

use crate::config::{SteerBy, Te};

#[derive(Clone, Copy)]
pub(crate) struct Exits<'a> {
    pub(crate) rib: &'a Rib,
    pub(crate) config: &'a Te,
}

impl<'a> Exits<'a> {
    /// The link of BGP's own choice, steering aside.
    pub(crate) fn best_link(self, prefix: IpNet) -> Option<LinkId> {
        self.config.links.of_hop(&self.rib.exits(prefix).next()?.hop)
    }

    /// The link of BGP's choice and those that steering could select. `None` if that choice leaves by no link.
    pub(crate) fn paths(self, prefix: IpNet) -> Option<Paths> {
        self.best_link(prefix)?;
        Paths::new(self.steerable(prefix).map(|(link, _)| link))
    }

    /// The path that steering onto a link would follow.
    pub(crate) fn over(self, prefix: IpNet, link: &LinkName) -> Option<Exit<'a>> {
        let link = self.config.links.model.find(link.as_str())?;
        self.steerable(prefix).find(|(over, _)| *over == link).map(|(_, exit)| exit)
    }

    /// The best path, and those that a steering route would make win over it.
    pub(crate) fn steerable(self, prefix: IpNet) -> impl Iterator<Item = (LinkId, Exit<'a>)> {
        let by = self.config.egress.as_ref().map_or(SteerBy::LocalPref, |egress| egress.steer_by);
        let mut best_pref = None;
        let can_win = self.rib.exits(prefix).take_while(move |exit| {
            match (best_pref.replace(best_pref.unwrap_or(exit.attributes.local_pref())), by) {
                (None, _) => true,
                (Some(best), SteerBy::LocalPref) => best.is_none_or(|best| best < self.config.local_pref),
                (Some(_), SteerBy::Med) => exit.ties_before_med,
            }
        });
        // A path whose neighbor is being drained, or is long gone, is BGP's last resort and no place to steer to.
        let fading = |it: Community| [Community::GRACEFUL_SHUTDOWN, Community::LLGR_STALE].contains(&it);
        let sound =
            can_win.enumerate().filter(move |(rank, exit)| *rank == 0 || !exit.attributes.communities().any(fading));
        sound.map(|(_, exit)| exit).filter_map(move |exit| Some((self.config.links.of_hop(&exit.hop)?, exit)))
    }
}
