//! How Weir itself scales, and how it answers while it works.

use std::io::Write;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use weir_lab::peer::{Attributes, kind, message};

use crate::contender::Contender;
use crate::load::{Load, Phase};
use crate::report::medians;
use crate::stage::{Figures, Stage};
use crate::table::{Peer, Table};

const SINGLE_UPDATES: u32 = 2000;
const CYCLES: usize = 10;

pub(crate) struct Limits {
    pub(crate) prefixes: u32,
    pub(crate) runs: u8,
    pub(crate) patience: Duration,
}

impl Limits {
    pub(crate) fn measure(&self) -> Result<()> {
        let prefixes = self.prefixes;
        let border = |prefixes, feeders, receivers| Load::border("", Table::synthetic(prefixes), feeders, receivers);
        let [few, many] = self.medians([(&border(prefixes, 1, 3), 0), (&border(prefixes, 1, 30), 0)])?;
        println!("A further receiver costs {:.2} MB.", (many[2] - few[2]) / 27.0);
        grown("3 to 30 receivers", [few, many]);
        grown("2 to 20 feeders", self.medians([(&border(prefixes / 4, 2, 1), 0), (&border(prefixes / 4, 20, 1), 0)])?);
        let (one, table) = (border(prefixes, 1, 1), format!("{prefixes} to {} prefixes", 10 * prefixes));
        grown(&table, self.medians([(&one, 0), (&border(10 * prefixes, 1, 1), 0)])?);
        let [[beside, ..], [alone, ..]] = self.medians([(&one, 1), (&one, 0)])?;
        println!("Beside a receiver that has stopped reading, another takes {beside:.2} s, and alone {alone:.2} s.");
        self.cycles(&one)?;
        self.answers(&border(prefixes, 4, 1))
    }

    fn stage<'a>(&self, load: &'a Load, spare: u16) -> Result<Stage<'a>> {
        Stage::new(load, &"weir".parse::<Contender>().map_err(anyhow::Error::msg)?, spare, self.patience)
    }

    /// Of two loads, each with so many receivers that read nothing. They run in turn, so that a slow minute of the
    /// machine falls on both alike.
    fn medians(&self, cases: [(&Load, u16); 2]) -> Result<[Figures; 2]> {
        let mut figures = [Vec::new(), Vec::new()];
        for _ in 0..self.runs {
            for ((load, stuck), figures) in cases.into_iter().zip(&mut figures) {
                let mut stage = self.stage(load, stuck)?;
                let _unread = (0..stuck)
                    .map(|n| stage.connect(Peer(load.feeders + load.receivers + n), 0))
                    .collect::<Result<Vec<_>>>()?;
                figures.push(stage.run(&load.phases[0])?);
            }
        }
        Ok(figures.map(|runs| medians(&runs)))
    }

    fn cycles(&self, load: &Load) -> Result<()> {
        let withdrawal = Phase::new("", [(Peer(0), load.table.withdrawal())], load.table.expected(&[]));
        let (mut stage, mut sizes) = (self.stage(load, 0)?, Vec::new());
        for _ in 0..CYCLES {
            stage.run(&load.phases[0])?;
            stage.run(&withdrawal)?;
            sizes.push(format!("{:.0}", stage.usage()?.resident_bytes as f64 / 1e6));
        }
        let (sizes, peak) = (sizes.join(", "), stage.usage()?.peak_bytes as f64 / 1e6);
        println!(
            "Resident after each of {CYCLES} announcements and withdrawals: {sizes} MB, with a peak of {peak:.0}."
        );
        Ok(())
    }

    /// The API and a short hold time during a load, and then single updates through the loaded daemon.
    fn answers(&self, load: &Load) -> Result<()> {
        let mut stage = self.stage(load, 2)?;
        let (mut watcher, sender) = (stage.connect(Peer(5), 3)?, Peer(6));
        let (mut keeper, (heard, arrivals)) = (watcher.stream().try_clone()?, mpsc::channel());
        thread::spawn(move || {
            while keeper.write_all(&message(kind::KEEPALIVE, &[])).is_ok() {
                thread::sleep(Duration::from_millis(900));
            }
        });
        thread::spawn(move || {
            while let Ok((kind, _)) = watcher.receive()
                && heard.send((kind, Instant::now())).is_ok()
            {}
        });
        let (start, mut slowest) = (stage.begin(&load.phases[0])?, Duration::ZERO);
        while stage.completion()?.is_none() {
            // The node's own shell takes the time, so that entering the node is not counted.
            let timed = "bash -c 'a=$EPOCHREALTIME; weir show neighbors >/dev/null; b=$EPOCHREALTIME; echo $((${b/./} - ${a/./}))'";
            slowest = slowest.max(Duration::from_micros(stage.lab["daemon"].run(timed)?.trim().parse()?));
            ensure!(start.elapsed() < self.patience, "the load did not end");
        }
        println!("During the load, `weir show neighbors` took at most {slowest:.0?}, its own start included.");
        let sender = (stage.connect(sender, 0)?, sender);
        let mut drained = sender.0.stream().try_clone()?;
        thread::spawn(move || std::io::copy(&mut drained, &mut std::io::sink()));
        stage.until_quiet(Instant::now())?;

        let (mut last, mut silence) = (start, Duration::ZERO);
        for (kind, time) in arrivals.try_iter() {
            ensure!(kind != kind::NOTIFICATION, "the session with a 3 s hold time fell");
            silence = silence.max(time.saturating_duration_since(std::mem::replace(&mut last, time)));
        }
        println!("A session with a 3 s hold time stayed up; its longest silence was {silence:.2?}.");

        let mut delays = Vec::new();
        for index in 0..SINGLE_UPDATES {
            // A path of one AS beats every feeder's.
            let prefix = load.table.prefixes[index as usize * 7 % load.table.prefixes.len()];
            let (update, sent) = (
                Attributes::new(&[sender.1.asn()], sender.1.address().into()).announce(&[(prefix, None)]),
                Instant::now(),
            );
            sender.0.send(&update)?;
            delays.push(loop {
                match arrivals.recv_timeout(self.patience).context("an update did not pass")? {
                    (kind::UPDATE, time) => break time - sent,
                    (kind::KEEPALIVE, _) => {}
                    (other, _) => bail!("the daemon sent a message of type {other}"),
                }
            });
            thread::sleep(Duration::from_millis(1));
        }
        delays.sort();
        let [median, high] = [50, 99].map(|percent| delays[delays.len() * percent / 100]);
        println!("One update passes the loaded daemon in {median:.2?}, and in {high:.2?} at the 99th percentile.");
        Ok(())
    }
}

fn grown(what: &str, [[time, _, memory], [more_time, _, more_memory]]: [Figures; 2]) {
    let (slower, larger) = (more_time / time, more_memory / memory);
    println!(
        "From {what}: {time:.2} to {more_time:.2} s ({slower:.1} x), {memory:.0} to {more_memory:.0} MB ({larger:.1} x)."
    );
}
