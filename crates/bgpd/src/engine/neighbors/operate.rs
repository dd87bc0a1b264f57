//! `weir neighbor`.

use anyhow::{Result, bail, ensure};
use bgp_wire::{ErrorKind, Notification};

use crate::api::model::NeighborAction;
use crate::config::NeighborKey;
use crate::engine::Engine;
use crate::net::Command;

impl Engine {
    pub(crate) fn operate(&mut self, name: &NeighborKey, action: NeighborAction, reason: &str) -> Result<()> {
        let most = Notification::MAX_COMMUNICATION_LEN;
        ensure!(reason.len() <= most, "the reason has {} bytes, and BGP carries at most {most}", reason.len());
        let key = self.neighbors.find(name)?.0.clone();
        let Some(neighbor) = self.neighbors.all.get_mut(&key) else { return Ok(()) };
        let told = |kind| Notification::with_communication(kind, reason);
        match action {
            NeighborAction::Up => {
                neighbor.draining = false;
                neighbor.start();
            }
            NeighborAction::Drain => neighbor.draining = true,
            NeighborAction::Down => neighbor.stop(&mut self.rib, told(ErrorKind::ADMINISTRATIVE_SHUTDOWN), None),
            NeighborAction::Reset => {
                neighbor.reset(&mut self.rib, told(ErrorKind::ADMINISTRATIVE_RESET));
                if neighbor.over_limit {
                    neighbor.start();
                }
            }
            NeighborAction::Refresh => {
                let Some(up) = &mut neighbor.up else { bail!("neighbor {key} is not established") };
                up.session.terms.families.clone().into_iter().for_each(|family| up.send_again(family, &mut self.rib));
                let terms = &up.session.terms;
                ensure!(terms.route_refresh, "our routes were sent again, but {key} cannot be asked for its own");
                neighbor.task.send(Command::RequestRefresh);
            }
        }
        neighbor.sync_rules(&mut self.rib, &self.underlay);
        Ok(())
    }
}
