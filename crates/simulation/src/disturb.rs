//! What goes wrong, and what operators do meanwhile.

use bgp_wire::{ErrorKind, Family, RouteRefresh};
use session::Side;

use crate::design::Rule;
use crate::network::Network;
use crate::router::Router;
use crate::steering::{Border, Orders};

impl Network {
    pub(crate) fn disturb(&mut self) {
        let (rng, design, now) = (&mut self.rng, &mut self.design, self.now);
        let (pair, end, prefix) = (rng.usize(..design.pairs.len()), rng.usize(..2), rng.usize(..design.origins.len()));
        let (number, border, it) =
            (rng.usize(..design.down.len()), rng.usize(..design.borders), &mut design.pairs[pair]);
        let neighbor = self.routers[it.ends[end]].as_mut().and_then(|router| router.neighbors.get_mut(&pair));
        let what = match (rng.u8(..13), neighbor) {
            (0, _) => {
                it.cut ^= true;
                "a link is cut or mended"
            }
            (1, Some(neighbor)) => {
                neighbor.peer.reset(now, ErrorKind::ADMINISTRATIVE_RESET.into());
                "a session is reset"
            }
            (2, Some(neighbor)) => {
                Side::BOTH.into_iter().for_each(|side| neighbor.peer.closed(now, side, "reset".to_owned()));
                "a connection breaks"
            }
            (3, Some(crate::router::Neighbor { session: Some((side, _)), .. })) => {
                let mut request = Vec::new();
                RouteRefresh::new(Family::IPV4_UNICAST, RouteRefresh::REQUEST).encode(&mut request);
                self.wires[pair].send(now, (end, *side), Some(request), rng);
                "a refresh is asked for"
            }
            (4, _) => {
                it.hold_time = rng.u16(3..=5);
                "a reload changes a hold time"
            }
            (5 | 6, _) if !it.internal => {
                (it.import[end], it.export[end]) =
                    (Rule::random(rng, it.ends[end] < design.borders), Rule::random(rng, false));
                "a reload changes policy"
            }
            (7, _) => {
                design.origins[prefix].1 ^= true;
                "a prefix is withdrawn or announced"
            }
            (8, _) => {
                self.orders = Orders::random(rng, design);
                self.borders.iter_mut().for_each(|border| border.ordered = false);
                "a reload changes the steering's settings"
            }
            (9, _) => {
                self.orders.paused[border] ^= true;
                self.borders[border].ordered = false;
                "the operator pauses or resumes"
            }
            (10, _) => {
                self.interior.toggle_chord();
                "an inner link is cut or mended"
            }
            (11, _) => {
                self.toggle_power(number);
                "a router stops or starts"
            }
            _ => {
                self.orders.surge = Some(prefix).filter(|_| self.orders.surge.is_none());
                "traffic surges or falls back"
            }
        };
        self.say(format_args!("{what} (pair {pair}, end {end}, prefix {prefix}, router {number}, border {border})"));
        self.tally.disturbances += 1;
        self.reload();
    }

    /// Failures outside stay as they are, but our own borders can reach each other again.
    pub(crate) fn calm_down(&mut self) {
        self.design.pairs.iter_mut().for_each(|pair| pair.cut &= !pair.internal);
        self.orders.surge = None;
        self.reload();
    }

    fn reload(&mut self) {
        self.routers.iter_mut().flatten().for_each(|router| router.reload(&self.design, self.now));
    }

    /// Only one border is down at a time, so that their ring stays whole.
    fn toggle_power(&mut self, number: usize) {
        let is_border = number < self.design.borders;
        let number =
            self.design.down[..self.design.borders].iter().position(|down| *down && is_border).unwrap_or(number);
        self.design.down[number] ^= true;
        if self.design.down[number] {
            self.routers[number] = None;
            let crashes = self.rng.bool();
            for (pair, end) in self.design.ends_of(number) {
                for side in Side::BOTH.into_iter().filter(|_| crashes) {
                    self.wires[pair].send(self.now, (end, side), None, &mut self.rng);
                }
                self.wires[pair].vanish(end);
            }
        } else {
            let mut router = Router::start(&self.design, number, self.now, self.rng.u64(..), self.fault);
            if let Some(border) = self.borders.get_mut(number) {
                *border = Border::start(&mut router, &self.design, &self.orders, border.saved());
            }
            self.routers[number] = Some(router);
        }
        if is_border {
            let time = self.unix_time().0;
            self.interior.set_power(number, !self.design.down[number], time, &mut self.rng);
        }
    }
}
