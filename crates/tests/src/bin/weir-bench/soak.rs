//! Weir with a full table in the kernel, under churn and flaps, for as long as is asked.

use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use weir_lab::peer::{code, withdraw};
use weir_lab::router::Weir;

use crate::contender::Contender;
use crate::load::{Load, Role, peers};
use crate::stage::Stage;
use crate::table::{Peer, Table, scatter};

/// A round that is over sooner is followed by calm, in which timers get their turn.
const ROUND: Duration = Duration::from_secs(30);
/// The link flaps, and the kernel is checked, once in so many rounds.
const ROUNDS_PER_CHECK: u32 = 6;
/// How much the resident size may grow from the middle third of the run to the last.
const FLAT: f64 = 1.03;
const STEADY: u16 = 2;
const FLAPPING: Peer = Peer(STEADY);

struct Soak<'a> {
    stage: Stage<'a>,
    table: &'a Table,
    feeds: Vec<Vec<u8>>,
    steady: Vec<TcpStream>,
    rng: fastrand::Rng,
}

pub(crate) fn run(prefixes: u32, length: Duration, patience: Duration) -> Result<()> {
    let load = Load { role: Role::Forwarding, ..Load::border("", Table::synthetic(prefixes), 0, 0) };
    let stage = Stage::new(&load, &"weir".parse::<Contender>().map_err(anyhow::Error::msg)?, STEADY + 1, patience)?;
    let feeds = peers(STEADY + 1).into_iter().map(|feeder| load.table.full_feed(feeder)).collect();
    let mut soak = Soak { stage, table: &load.table, feeds, steady: Vec::new(), rng: fastrand::Rng::with_seed(1) };
    let (start, mut sizes) = (Instant::now(), Vec::new());
    for round in 0.. {
        let (began, is_last) = (Instant::now(), start.elapsed() >= length && round > 1);
        if round % ROUNDS_PER_CHECK == 0 {
            soak.flap_link()?;
        }
        soak.churn(round)?;
        soak.flap_session()?;
        soak.settle()?;
        sizes.push(soak.stage.usage()?.resident_bytes as f64 / 1e6);
        let checked = round % ROUNDS_PER_CHECK == 0 || is_last;
        checked.then(|| soak.check_kernel()).transpose()?;
        let verdict = if checked { ", and the kernel equals the RIB" } else { "" };
        println!("After {:4} s: {:.0} MB{verdict}.", start.elapsed().as_secs(), sizes[sizes.len() - 1]);
        if is_last {
            break;
        }
        thread::sleep(ROUND.min(length.saturating_sub(start.elapsed())).saturating_sub(began.elapsed()));
    }
    let third = sizes.len() / 3;
    let [middle, last] = [third..2 * third, 2 * third..sizes.len()].map(|rounds| {
        let mut sizes = sizes[rounds].to_vec();
        sizes.sort_by(f64::total_cmp);
        sizes[sizes.len() / 2]
    });
    println!("Of {} rounds, the middle third has a median of {middle:.0} MB and the last {last:.0} MB.", sizes.len());
    ensure!(last <= FLAT * middle, "the process grows");
    Ok(())
}

impl Soak<'_> {
    /// A session whose peer reads and drops all that it is sent.
    fn join(&mut self, peer: Peer) -> Result<TcpStream> {
        let stream = self.stage.connect(peer, 0)?.stream().try_clone()?;
        let mut unread = stream.try_clone()?;
        thread::spawn(move || std::io::copy(&mut unread, &mut std::io::sink()));
        Ok(stream)
    }

    /// The kernel drops every route by itself, and the sessions start anew while Weir is still putting them back.
    fn flap_link(&mut self) -> Result<()> {
        ["down", "up"]
            .iter()
            .try_for_each(|state| self.stage.lab["peers"].run(&format!("ip link set eth1 {state}")).map(drop))?;
        self.steady.drain(..).for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
        for feeder in peers(STEADY) {
            let mut stream = self.join(feeder)?;
            stream.write_all(&self.feeds[usize::from(feeder.0)])?;
            self.steady.push(stream);
        }
        Ok(())
    }

    /// A tenth of a feeder's routes come back with attributes that were never seen, half of them after a withdrawal.
    /// Prefixes come and go that were never seen either.
    fn churn(&mut self, round: u32) -> Result<()> {
        let feeder = Peer(self.rng.u16(..STEADY));
        let (stream, lot) = (&mut self.steady[usize::from(feeder.0)], |origin: usize| {
            scatter(u64::from(round) << 32 | origin as u64) % 20
        });
        for (_, members) in self.table.origins.iter().enumerate().filter(|(origin, _)| lot(*origin) == 0) {
            stream.write_all(&withdraw(
                &members.iter().map(|&at| (self.table.prefixes[at as usize], None)).collect::<Vec<_>>(),
            ))?;
        }
        stream.write_all(&self.table.feed(
            feeder,
            |origin| lot(origin) < 2,
            |it| it.with_words(code::LARGE_COMMUNITIES, &[1, 1, round]),
        ))?;
        let fresh: Vec<_> = (0..self.table.prefixes.len() / 50)
            .filter_map(|_| IpNet::new(std::net::Ipv4Addr::from(self.rng.u32(11 << 24..127 << 24)).into(), 32).ok())
            .map(|prefix| (prefix, None))
            .collect();
        let route = weir_lab::peer::Attributes::new(&[feeder.asn(), round + 1], feeder.address().into());
        fresh.chunks(200).try_for_each(|some| stream.write_all(&route.announce(some)))?;
        Ok(fresh.chunks(200).try_for_each(|some| stream.write_all(&withdraw(some)))?)
    }

    /// A third feeder is cut off at a random byte of its table.
    fn flap_session(&mut self) -> Result<()> {
        let mut stream = self.join(FLAPPING)?;
        let feed = &self.feeds[usize::from(FLAPPING.0)];
        stream.write_all(&feed[..self.rng.usize(..=feed.len())])?;
        Ok(stream.shutdown(Shutdown::Write)?)
    }

    fn settle(&self) -> Result<()> {
        self.stage.lab.wait_for(self.stage.patience, "Weir to settle", || {
            self.stage.until_quiet(Instant::now())?;
            let (status, count) = (Weir.show(&self.stage.lab["daemon"], "status")?, self.table.prefixes.len());
            let agrees = [&status["prefixes"], &status["kernel"]["installed"]].iter().all(|found| **found == count);
            ensure!(status["idle"] == true && agrees && status["paths"] == usize::from(STEADY) * count, "{status}");
            Ok(())
        })
    }

    fn check_kernel(&self) -> Result<()> {
        ensure!(self.stage.kernel_is_right(STEADY)?, "the kernel does not have exactly the best paths");
        Ok(())
    }
}
