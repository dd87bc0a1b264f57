//! `weir run`: starts the threads, and waits for signals.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::task::TaskTracker;
use tracing::{Level, error, info};

use crate::api;
use crate::config::Config;
use crate::engine::{Ending, Engine, EngineHandle};
use crate::net::Tasks;

/// `socket` overrides the file's.
pub(crate) fn run(path: &Path, socket: Option<PathBuf>, log_level: Level) -> Result<()> {
    crate::memory::map_large_blocks();
    let config = Config::load(path)?;
    let logs = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(log_level).with_target(false);
    // Under systemd, the journal has the time already.
    match std::env::var_os("JOURNAL_STREAM").filter(|_| !std::io::stderr().is_terminal()) {
        Some(_) => logs.log_internal_errors(false).without_time().init(),
        None => logs.log_internal_errors(false).init(),
    }
    // A daemon with one dead task would look alive while it routes nothing.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let socket = socket.unwrap_or_else(|| config.api.socket.clone());
    let result = runtime.block_on(serve(std::path::absolute(path)?, &socket, config));
    runtime.shutdown_background();
    result
}

async fn serve(path: PathBuf, socket: &Path, config: Config) -> Result<()> {
    let [hangup, terminate, interrupt, restart] =
        [SignalKind::hangup(), SignalKind::terminate(), SignalKind::interrupt(), SignalKind::user_defined1()]
            .map(signal);
    let (mut hangup, mut terminate, mut interrupt, mut restart) = (hangup?, terminate?, interrupt?, restart?);
    // The socket comes first: holding it shows that the kernel's routes are not those of another Weir.
    let server = api::Server::bind(socket, config.api.http).await?;
    let tasks = Tasks { runtime: tokio::runtime::Handle::current(), tracker: TaskTracker::new() };
    let greeting = format!("AS {}, router ID {}", config.settings.asn, config.settings.router_id);
    let (engine, mut asked) = Engine::spawn(config, path, socket, tasks.clone())?;
    let _socket = server.serve(engine.clone());
    info!("weir {} is running as {greeting}", env!("CARGO_PKG_VERSION"));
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
    let stopped = engine.stop(ending).await;
    tasks.tracker.close();
    tasks.tracker.wait().await;
    stopped.context("cannot remove our routes from the kernel")
}

async fn reload(engine: EngineHandle) {
    if let Err(error) = engine.reload(crate::engine::Effect::Apply).await {
        error!("the configuration was not reloaded, and the old one stays in force: {error:#}");
    }
}
