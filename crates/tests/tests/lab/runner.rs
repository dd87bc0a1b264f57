//! The runner itself, and the topologies in `labs/`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use socket2::Type;
use weir_lab::{Lab, NodeSpec, Signal, Topology};

use crate::data::{files, public, repository, text};

const RUNNER: &str = env!("CARGO_BIN_EXE_weir-lab");

fn topologies() -> Result<Vec<PathBuf>> {
    let mut found = files(&repository("labs"))?;
    found.retain(|file| file.to_string_lossy().ends_with(".clab.yml"));
    ensure!(!found.is_empty(), "labs/ has no topology");
    Ok(found)
}

fn pair(daemon: &str) -> Result<Lab> {
    let nodes = Topology::new("pair").node("a", NodeSpec::host().cmd(daemon)).node("b", NodeSpec::host());
    Lab::up(nodes.link(1, "a", "b"))
}

/// The runner as a user who has no privileges, whoever runs the tests.
fn unprivileged() -> Command {
    let mut command = Command::new("unshare");
    command.args(["--map-user=1000", "--map-group=1000", RUNNER]);
    command
}

#[test]
fn every_topology_loads() -> Result<()> {
    topologies()?.iter().try_for_each(|file| Topology::load(file).map(drop))
}

#[test]
#[cfg_attr(not(test_data), ignore = "needs WEIR_TEST_DATA")]
fn every_topology_fits_the_schema_of_containerlab() -> Result<()> {
    let script = "import json, sys, jsonschema, yaml\n\
        validator = jsonschema.Draft7Validator(json.load(open(sys.argv[1])))\n\
        for file in sys.argv[2:]: validator.validate(yaml.safe_load(open(file)))";
    let schema = public("../specs/clab.schema.json")?;
    let validate =
        |files: &[PathBuf]| text(Command::new("/usr/bin/python3").args(["-c", script]).arg(&schema).args(files));
    validate(&topologies()?)?;

    let wrong = tempfile::NamedTempFile::new()?;
    fs::write(&wrong, "name: x\ntopology: { nodes: { a: { kind: linux, command: sh } } }")?;
    assert!(validate(&[wrong.path().into()]).is_err(), "the validator accepts anything");
    Ok(())
}

#[test]
fn a_topology_that_cannot_run_is_refused_with_the_reason() -> Result<()> {
    let cases = [
        ("{ kind: srl, image: x }", "[]", "unknown variant `srl`"),
        ("{ kind: linux, image: x, ports: [] }", "[]", "unknown field `ports`"),
        ("{ kind: linux, image: x, binds: ['absent.conf:/etc/x'] }", "[]", "absent.conf"),
        ("{ kind: linux, image: x, binds: ['lab.yml:/etc/../tmp/x'] }", "[]", "not the node's own"),
        ("{ kind: linux, image: x, exec: ['ip link set eth7 up'] }", "[]", "Cannot find device \"eth7\""),
        ("{ kind: linux, image: x }", "[{ endpoints: ['a:eth1', 'b:eth1'] }]", "`b:eth1`"),
    ];
    let directory = tempfile::tempdir()?;
    let file = directory.path().join("lab.yml");
    for (node, links, reason) in cases {
        fs::write(&file, format!("name: wrong\ntopology:\n  nodes: {{ a: {node} }}\n  links: {links}"))?;
        let Err(error) = Topology::load(&file).and_then(Lab::up) else { bail!("{node} {links} came up") };
        assert!(format!("{error:#}").contains(reason), "{error:#}");
    }
    Ok(())
}

#[test]
fn labs_with_the_same_names_and_addresses_do_not_meet() -> Result<()> {
    let labs = [pair("sleep 600")?, pair("sleep 600")?];
    let mut servers = Vec::new();
    for (lab, word) in labs.iter().zip(["one", "two"]) {
        lab["a"].write("/etc/word", word)?;
        servers.push(UdpSocket::from(lab["b"].socket(Type::DGRAM, "10.0.1.2:7".parse()?)?));
        UdpSocket::from(lab["a"].socket(Type::DGRAM, "10.0.1.1:7".parse()?)?).send_to(word.as_bytes(), "10.0.1.2:7")?;
    }
    for ((lab, server), word) in labs.iter().zip(servers).zip(["one", "two"]) {
        let mut received = [0; 3];
        server.set_read_timeout(Some(Duration::from_secs(60)))?;
        server.recv(&mut received)?;
        assert_eq!((&received[..], &*lab["a"].run("cat /etc/word")?), (word.as_bytes(), word));
    }
    assert!(!Path::new("/etc/word").exists());
    Ok(())
}

#[test]
fn a_daemon_restarts_and_its_death_ends_a_wait_with_its_log() -> Result<()> {
    let lab = pair("sh -c 'echo last words; exec sleep 600'")?;
    let started = |times| {
        lab.wait("the daemon's start", || {
            ensure!(lab["a"].log().lines().count() == times);
            Ok(())
        })
    };
    started(1)?;
    assert!(!lab["a"].stop(Signal::TERM)?.success());
    lab.check_daemons()?;
    lab["a"].start()?;
    started(2)?;
    lab["a"].signal(Signal::KILL)?;
    let error = lab.wait::<()>("nothing", || bail!("not yet")).expect_err("nothing came").to_string();
    assert!(error.contains("the daemon of a ended") && error.contains("a | last words"), "{error}");
    Ok(())
}

#[test]
fn a_runner_that_is_killed_leaves_no_process() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let (file, name) = (directory.path().join("lab.yml"), format!("killed-{}", std::process::id()));
    let node = format!("kind: linux, image: x, env: {{ MARK: {name} }}, cmd: sleep 600, exec: [setsid -f sleep 600]");
    fs::write(&file, format!("name: {name}\ntopology:\n  nodes: {{ a: {{ {node} }}, b: {{ {node} }} }}"))?;
    let mut runner = Command::new(RUNNER).arg("up").arg(&file).stdout(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(runner.stdout.take().expect("it is piped")).lines();
    let announcement = lines.next();
    let entered = text(Command::new(RUNNER).args(["exec", &name, "b", "hostname"]));
    let marked = || -> Result<usize> {
        let has_mark = |file: PathBuf| fs::read(file).is_ok_and(|text| String::from_utf8_lossy(&text).contains(&name));
        let processes = fs::read_dir("/proc")?.flatten().map(|entry| entry.path());
        Ok(processes.filter(|path| has_mark(path.join("environ")) || has_mark(path.join("cmdline"))).count())
    };
    let before = marked();
    runner.kill()?;
    runner.wait()?;

    assert_eq!(entered?, "b\n", "{announcement:?}");
    assert!(before? >= 8);
    Lab::up(Topology::new("empty"))?.wait("the lab's processes to end", || {
        ensure!(marked()? == 0, "some are left");
        Ok(())
    })
}

#[test]
fn the_demo_passes_packets_without_root() -> Result<()> {
    let shown = text(unprivileged().arg("demo").current_dir(repository("")))?;
    assert_eq!(shown.matches("3 received").count(), 3, "{shown}");
    Ok(())
}
