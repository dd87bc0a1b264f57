//! `weir run`: starts the threads, and waits for signals.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::task::TaskTracker;
use tracing::{Level, error, info};

use crate::config::Config;
use crate::engine::{Ending, Engine, EngineHandle};
use crate::net::Tasks;
use crate::{api, privileges};

/// `socket` overrides the file's.
pub(crate) fn run(path: &Path, socket: Option<PathBuf>, log_level: Level) -> Result<()> {
    crate::memory::map_large_blocks();
    let config = Config::load(path)?;
    let socket = socket.unwrap_or_else(|| config.api.socket.clone());
    crate::log::start(log_level);
    abort_on_panic();
    privileges::allow_many_files();
    privileges::reduce(&config, &socket)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve(std::path::absolute(path)?, &socket, config));
    runtime.shutdown_background();
    result
}

/// A daemon with one dead task would look alive while it routes nothing.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

async fn serve(path: PathBuf, socket: &Path, config: Config) -> Result<()> {
    let [hangup, terminate, interrupt, restart] =
        [SignalKind::hangup(), SignalKind::terminate(), SignalKind::interrupt(), SignalKind::user_defined1()]
            .map(signal);
    let (mut hangup, mut terminate, mut interrupt, mut restart) = (hangup?, terminate?, interrupt?, restart?);
    // The socket comes first: holding it shows that the kernel's routes are not those of another Weir.
    let server = api::Server::bind(socket, &config.api).await?;
    let tasks = Tasks { runtime: tokio::runtime::Handle::current(), tracker: TaskTracker::new() };
    let greeting = format!("AS {}, router ID {}", config.settings.asn, config.settings.router_id);
    let (engine, mut asked) = Engine::spawn(config, path, socket, tasks.clone())?;
    let _socket = server.serve(engine.clone());
    info!("weir {} is running as {greeting}", env!("CARGO_PKG_VERSION"));
    tell_systemd(&[NotifyState::Ready, NotifyState::Status(&greeting)]);
    tokio::spawn(feed_watchdog(engine.clone()));
    let ending = loop {
        tokio::select! {
            _ = hangup.recv() => drop(tokio::spawn(reload(engine.clone()))),
            _ = terminate.recv() => break Ending::Clean,
            _ = interrupt.recv() => break Ending::Clean,
            _ = restart.recv() => break Ending::Restart,
            Some(ending) = asked.recv() => break ending,
        }
    };
    info!(
        "{}",
        if ending == Ending::Clean { "shutting down" } else { "stopping for a restart; the kernel keeps our routes" }
    );
    tell_systemd(&[NotifyState::Stopping]);
    let stopped = engine.stop(ending).await;
    tasks.tracker.close();
    tasks.tracker.wait().await;
    stopped.context("cannot remove our routes from the kernel")
}

/// Without systemd this does nothing.
fn tell_systemd(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(false, states) {
        error!("cannot notify the service manager: {error}");
    }
}

/// Each sign of life has passed through the sessions' thread and the RIB's, so that either hanging ends them.
async fn feed_watchdog(engine: EngineHandle) {
    let mut microseconds = 0;
    if !sd_notify::watchdog_enabled(false, &mut microseconds) {
        return;
    }
    while engine.call(|_| Ok(())).await.is_ok() {
        tell_systemd(&[NotifyState::Watchdog]);
        tokio::time::sleep(Duration::from_micros(microseconds / 4)).await;
    }
}

async fn reload(engine: EngineHandle) {
    if let Err(error) = engine.reload(crate::engine::Effect::Apply).await {
        error!("the configuration was not reloaded, and the old one stays in force: {error:#}");
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    /// It runs itself again, as the process that is to die.
    #[test]
    fn a_task_that_panics_ends_the_process() {
        if std::env::var_os("WEIR_DOOMED").is_some() {
            super::abort_on_panic();
            let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
            return drop(runtime.block_on(runtime.spawn(async { panic!("planted") })));
        }
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        let output = again.args(["a_task_that_panics", "--nocapture"]).env("WEIR_DOOMED", "1").output().unwrap();
        assert_eq!(output.status.signal(), Some(libc::SIGABRT));
        assert!(String::from_utf8_lossy(&output.stderr).contains("planted"));
    }
}
