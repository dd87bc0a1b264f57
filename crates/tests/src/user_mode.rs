//! Runs a test under user-mode Linux when the host's kernel lacks a driver or a queueing discipline.
//!
//! That is a stock kernel which runs as a process. It sees the host's files, read-only, so the very same test program
//! runs in it, as root and with no network but what it makes. It is slow: good for what happens, not for how fast.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs, thread};

use anyhow::{Context, Result, bail, ensure};

/// The modules behind IP-in-IP and GRE in both families.
pub const TUNNEL_DRIVERS: &[&str] = &["ipip", "sit", "ip6_tunnel", "ip_gre", "ip6_gre"];

const MODULES: &str = "/usr/lib/uml/modules";
const INSIDE: &str = "WEIR_USER_MODE";
const TIME_LIMIT: &str = "300";

/// True if this kernel has the modules, so that the calling test can go on. Otherwise runs that test under user-mode
/// Linux, fails if it fails there, and returns false.
pub fn kernel_with(modules: &[&str]) -> Result<bool> {
    if env::var_os(INSIDE).is_some() || modules.iter().all(|module| has(module)) {
        return Ok(true);
    }
    ensure!(
        Path::new(MODULES).exists(),
        "this kernel lacks one of {modules:?}, and user-mode Linux is not installed: run scripts/setup user-mode-linux kmod"
    );
    let directory = tempfile::tempdir()?;
    let init = directory.path().join("init");
    fs::write(&init, script(modules)?)?;
    let mut command = Command::new("timeout");
    command.args([TIME_LIMIT, "setpriv", "--pdeathsig", "TERM", "linux.uml"]);
    command.args(["mem=1G", "rootfstype=hostfs", "rootflags=/", "ro", "con=null", "con0=null,fd:1", "quiet"]);
    command.arg(format!("uml_dir={}", directory.path().display())).args(["init=/bin/bash", "--"]).arg(&init);
    let output = command.env("TMPDIR", directory.path()).stdin(Stdio::null()).output()?;
    let printed = String::from_utf8_lossy(&output.stdout).replace('\r', "");
    if !printed.contains("test result: ok. 1 passed") || !printed.contains("the test's exit status is 0") {
        bail!("under user-mode Linux:\n{printed}{}", String::from_utf8_lossy(&output.stderr));
    }
    println!("under user-mode Linux:\n{printed}");
    Ok(false)
}

/// Asks for the thing itself, in a namespace of its own, since what is built into a kernel is not listed anywhere.
fn has(module: &str) -> bool {
    let request = match (module.strip_prefix("sch_"), module) {
        (Some(discipline), _) => format!("tc qdisc add dev lo root {discipline}"),
        (None, "ip6_tunnel") => "ip link add type ip6tnl".into(),
        (None, "ip_gre") => "ip link add type gre".into(),
        (None, _) => format!("ip link add type {}", module.replace('_', "")),
    };
    let mut command = crate::namespace::program("unshare");
    let output = command.args(["--map-root-user", "--net"]).args(request.split(' ')).output();
    output.is_ok_and(|output| !String::from_utf8_lossy(&output.stderr).to_lowercase().contains("unknown"))
}

fn script(modules: &[&str]) -> Result<String> {
    // The test harness names each thread after its test.
    let test = thread::current().name().context("only a test's own thread can run it again")?.to_owned();
    let passed_on = env::vars().filter(|(name, _)| name.starts_with("WEIR_") || name.starts_with("CARGO_"));
    let mut words = vec!["env".into(), format!("--chdir={}", env::current_dir()?.display()), format!("{INSIDE}=1")];
    words.extend(passed_on.map(|(name, value)| format!("{name}={value}")));
    words.extend([env::current_exe()?.display().to_string(), test]);
    words.extend(["--exact", "--include-ignored", "--nocapture"].map(String::from));
    let test = shlex::try_join(words.iter().map(String::as_str))?;
    Ok(format!("modules=({})\ntest=({test})\n{}", modules.join(" "), include_str!("user-mode-init.sh")))
}
