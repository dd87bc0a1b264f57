//! One daemon with its peers around it, through which phases of a load are run.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use socket2::Type;
use weir_lab::peer::{Connection, Open, PORT, capability};
use weir_lab::{Lab, NodeSpec, Topology, Usage};

use crate::contender::Contender;
use crate::load::{Filter, Load, Phase, Role, peers};
use crate::receiver::Receiver;
use crate::table::{Peer, Table};

pub(crate) const DAEMON_ADDRESS: [u8; 4] = [10, 1, 0, 1];
pub(crate) const CACHE_ADDRESS: ([u8; 4], u16) = ([10, 1, 0, 2], 3323);
/// A daemon that has used next to no processor time for this long has finished.
const QUIET: Duration = Duration::from_millis(600);
const NEXT_TO_NONE: Duration = Duration::from_millis(20);
const POLL: Duration = Duration::from_millis(20);

/// Seconds, seconds of processor time, and megabytes.
pub(crate) type Figures = [f64; 3];

pub(crate) struct Stage<'a> {
    pub(crate) lab: Lab,
    load: &'a Load,
    processes: &'static [&'static str],
    pub(crate) patience: Duration,
    streams: Vec<TcpStream>,
    cache: Option<TcpStream>,
    receivers: Vec<(Arc<Receiver>, JoinHandle<Result<std::convert::Infallible>>)>,
}

impl Drop for Stage<'_> {
    /// Ends the peers' threads however a run ends.
    fn drop(&mut self) {
        self.streams.iter().for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
    }
}

impl<'a> Stage<'a> {
    /// Starts the daemon, and waits until it is quiet with every session up. It may have `spare` more peers.
    pub(crate) fn new(load: &'a Load, contender: &Contender, spare: u16, patience: Duration) -> Result<Self> {
        let daemon =
            contender.spec(load, &peers(load.feeders + load.receivers + spare)).context("it cannot run this load")?;
        let far_end = NodeSpec::host()
            .exec("ip address add 10.1.0.2/16 dev eth1")
            .exec("ip route add local 10.1.128.0/17 dev lo");
        let nodes = Topology::new("bench")
            .node("daemon", daemon.exec("ip address add 10.1.0.1/16 dev eth1"))
            .node("peers", far_end);
        let lab = Lab::up(nodes.link(1, "daemon", "peers"))?;
        let mut stage = Self {
            lab,
            load,
            processes: contender.processes(),
            patience,
            streams: Vec::new(),
            cache: None,
            receivers: Vec::new(),
        };
        if let Some(filter) = &load.filter {
            stage.serve_roas(filter)?;
            let has_roas = || contender.has_roas().map(|command| stage.lab["daemon"].run(command)).transpose();
            stage.lab.wait_for(patience, "the ROAs", has_roas)?;
        }
        for peer in load.peers() {
            let connection = stage.connect(peer, contender.hold_seconds())?;
            if load.checks(peer) {
                let receiver = Arc::new(Receiver::new(load, peer));
                stage.receivers.push((receiver.clone(), thread::spawn(move || receiver.check(connection))));
            } else {
                let mut stream = connection.stream().try_clone()?;
                thread::spawn(move || while stream.read(&mut [0; 1 << 16]).is_ok_and(|len| len > 0) {});
            }
        }
        stage.until_quiet(Instant::now())?;
        Ok(stage)
    }

    pub(crate) fn connect(&mut self, peer: Peer, hold_seconds: u16) -> Result<Connection> {
        let mut open = Open { hold_seconds, ..Open::new(self.load.asn(peer), peer.address()) };
        if self.load.takes_all_paths(peer) {
            open = open.with(capability::ADD_PATH, [0, 1, 1, 1]);
        }
        let connection = self.lab.wait_for(self.patience, "a session", || {
            let socket = self.lab["peers"].socket(Type::STREAM, (peer.address(), 0).into())?;
            let mut connection = Connection::dial(socket, SocketAddr::from((DAEMON_ADDRESS, PORT)))?;
            connection.establish(&open).map(|_| connection)
        })?;
        connection.stream().set_read_timeout(None)?;
        connection.stream().set_write_timeout(None)?;
        self.streams.push(connection.stream().try_clone()?);
        Ok(connection)
    }

    /// Answers the daemon's reset query (RFC 8210), in version 1 or below.
    fn serve_roas(&mut self, filter: &Filter) -> Result<()> {
        let listener = self.lab["peers"].socket(Type::STREAM, CACHE_ADDRESS.into())?;
        listener.listen(1)?;
        listener.set_read_timeout(Some(self.patience))?;
        let (mut stream, mut query) =
            (TcpStream::from(listener.accept().context("the daemon did not ask for ROAs")?.0), [0; 8]);
        stream.read_exact(&mut query)?;
        let head = |kind: u32, session: u32| u32::from(query[0].min(1)) << 24 | kind << 16 | session;
        let mut words = vec![head(3, 1), 8];
        for (prefix, origin) in &filter.roas {
            let (ipnet::IpNet::V4(prefix), len) = (prefix, u32::from(prefix.prefix_len())) else { continue };
            words.extend([head(4, 0), 20, 1 << 24 | len << 16 | len << 8, prefix.addr().to_bits(), *origin]);
        }
        words.extend(if query[0] == 0 { vec![head(7, 1), 12, 1] } else { vec![head(7, 1), 24, 1, 3600, 600, 7200] });
        stream.write_all(&words.into_iter().flat_map(u32::to_be_bytes).collect::<Vec<_>>())?;
        self.cache = Some(stream);
        Ok(())
    }

    pub(crate) fn usage(&self) -> Result<Usage> {
        self.lab.check_daemons()?;
        self.lab["daemon"].usage_of(self.processes)
    }

    /// When the daemon last worked.
    pub(crate) fn until_quiet(&self, start: Instant) -> Result<Instant> {
        let mut last = (Instant::now(), self.usage()?.cpu);
        while last.0.elapsed() < QUIET {
            thread::sleep(POLL);
            ensure!(start.elapsed() < self.patience, "it was still busy after {:?}", self.patience);
            last = self
                .usage()
                .map(|now| if now.cpu > last.1 + NEXT_TO_NONE { (Instant::now(), now.cpu) } else { last })?;
        }
        Ok(last.0)
    }

    /// Tells the receivers what to expect, and starts the feeders.
    pub(crate) fn begin(&self, phase: &Phase) -> Result<Instant> {
        self.receivers.iter().for_each(|(receiver, _)| receiver.expect(&phase.expected));
        let start = Instant::now();
        for (peer, bytes) in &phase.sends {
            let (mut stream, bytes) = (self.streams[usize::from(peer.0)].try_clone()?, bytes.clone());
            thread::spawn(move || stream.write_all(&bytes));
        }
        phase.drops.iter().try_for_each(|peer| self.streams[usize::from(peer.0)].shutdown(Shutdown::Both))?;
        Ok(start)
    }

    /// When the last receiver came to hold all that it should, if they all do.
    pub(crate) fn completion(&mut self) -> Result<Option<Instant>> {
        if let Some(failed) = self.receivers.iter().position(|(_, thread)| thread.is_finished()) {
            let Err(fault) = self.receivers.swap_remove(failed).1.join().expect("a receiver does not panic");
            return Err(fault);
        }
        let times = self.receivers.iter().map(|(receiver, _)| receiver.progress().complete);
        Ok(times.collect::<Option<Vec<_>>>().and_then(|times| times.into_iter().max()))
    }

    /// Processor time runs until the daemon is quiet, so it includes what the daemon sends to the feeders.
    pub(crate) fn run(&mut self, phase: &Phase) -> Result<Figures> {
        let (before, start) = (self.usage()?, self.begin(phase)?);
        let end = loop {
            thread::sleep(POLL);
            if self.load.role == Role::Forwarding {
                let end = self.until_quiet(start)?;
                match self.kernel_is_right(self.load.feeders)? {
                    true => break end,
                    false => ensure!(start.elapsed() < self.patience, "the kernel does not have the best paths"),
                }
            } else if let Some(end) = self.completion()? {
                self.until_quiet(start)?;
                if self.completion()? == Some(end) {
                    break end;
                }
            } else if start.elapsed() > self.patience {
                let wrong: usize = self.receivers.iter().map(|(receiver, _)| receiver.progress().wrong).sum();
                bail!("{wrong} routes were still wrong after {:?}", self.patience);
            }
        };
        let after = self.usage()?;
        Ok([(end - start).as_secs_f64(), (after.cpu - before.cpu).as_secs_f64(), after.peak_bytes as f64 / 1e6])
    }

    /// Whether every prefix and no other has a route through a gateway, which is the best of the first `feeders`.
    pub(crate) fn kernel_is_right(&self, feeders: u16) -> Result<bool> {
        let (table, feeders) = (&self.load.table, peers(feeders));
        let best = table.by_origin(|origin| Table::best(&feeders, origin).map(Peer::address));
        let dump = self.lab["daemon"].run("ip -4 -oneline route")?;
        let right = dump.lines().filter(|line| {
            let found = || {
                let ipnet::IpNet::V4(prefix) = line.split(' ').next()?.parse().ok()? else { return None };
                let ([a, b, c, _], gateway) =
                    (prefix.addr().octets(), line.split_once("via ")?.1.split(' ').next()?.parse().ok());
                Some(best[table.find(false, &[prefix.prefix_len(), a, b, c])? as usize] == gateway)
            };
            found() == Some(true)
        });
        Ok([right.count(), dump.lines().filter(|line| line.contains(" via ")).count()] == [table.prefixes.len(); 2])
    }
}
