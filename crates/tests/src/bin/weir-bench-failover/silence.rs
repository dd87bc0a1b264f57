//! The gaps in BFD while the border takes in two full tables.

use std::fs::{self, File};
use std::process::{ExitCode, Stdio};

use anyhow::{Context, Result, ensure};
use weir_lab::failover::{Backup, Detection, Setup};

use crate::Options;

/// So that a gap is measured, and does not end the session.
const MULTIPLIER: u8 = 250;
const ENDS: [&str; 2] = ["10.0.1.1", "10.0.1.2"];

pub(crate) fn report(options: &Options) -> ExitCode {
    println!("The longest gap between BFD packets, while two tables of {} prefixes arrive.\n", options.prefixes);
    println!("{:<8}{:>14}{:>14}", "Border", "Its own", "The primary's");
    let mut code = ExitCode::SUCCESS;
    for &border in &options.daemons {
        let (backup, detection, name) = (Backup::Local, Detection::Bfd, format!("{border:?}"));
        let setup = Setup {
            border,
            backup,
            detection,
            bfd_milliseconds: options.bfd_interval,
            bfd_multiplier: MULTIPLIER,
            keys: "",
        };
        match measure(setup, options.prefixes) {
            Ok([own, primarys]) => println!("{name:<8}{:>11.0} ms{:>11.0} ms", own * 1e3, primarys * 1e3),
            Err(error) => {
                eprintln!("weir-bench-failover: {name}: {error:#}");
                code = ExitCode::FAILURE;
            }
        }
    }
    code
}

/// The longest gap of each end in seconds, by the kernel's stamps on the primary's link.
fn measure(setup: Setup<'_>, prefixes: u32) -> Result<[f64; 2]> {
    let (testbed, peers) = crate::connected(setup)?;
    testbed.start_bfd()?;
    let (primary, capture) = (&testbed.lab["primary"], testbed.lab["primary"].path("/run/bfd.txt")?);
    let mut command = primary.command("tcpdump -Z root -i eth1 -B 65536 -lnqtt --immediate-mode udp dst port 3784")?;
    let mut tcpdump = command.stdout(File::create(&capture)?).stderr(Stdio::null()).spawn()?;
    let started = testbed.lab.wait("the capture", || {
        Some(()).filter(|()| capture.metadata().is_ok_and(|it| it.len() > 0)).context("it is empty")
    });
    let loaded = started.and_then(|()| crate::load(&testbed, &peers, prefixes));
    tcpdump.kill()?;
    tcpdump.wait()?;
    loaded?;
    ensure!(peers[0].heard().end.is_none(), "the primary's session fell");
    let lines = fs::read_to_string(&capture)?;
    let longest = |address: &str| {
        let from = format!(" IP {address}.");
        let times: Vec<f64> = lines.lines().filter_map(|line| line.split_once(&from)?.0.parse().ok()).collect();
        times
            .windows(2)
            .map(|pair| pair[1] - pair[0])
            .reduce(f64::max)
            .with_context(|| format!("{address} sent no BFD"))
    };
    Ok([longest(ENDS[0])?, longest(ENDS[1])?])
}
