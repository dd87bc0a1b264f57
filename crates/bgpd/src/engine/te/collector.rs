//! Runs the flow collector's thread, and carries its reports to the engine.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use flow::{Config, Report, Runner, Status};

use crate::engine::{Engine, EngineHandle, Event};

/// With this many reports waiting for the engine, the collector waits too and its socket's buffer takes the strain.
const REPORTS_IN_FLIGHT: usize = 8;
/// It may not wait for ever, because the engine may itself be waiting for it to stop.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

pub(in crate::engine) struct Collector {
    runner: Option<(Runner, Config)>,
    pub(super) status: Status,
    engine: EngineHandle,
}

impl Collector {
    pub(super) fn new(engine: EngineHandle) -> Self {
        Self { runner: None, status: Status::default(), engine }
    }

    /// After an error, the old configuration is still in force.
    pub(in crate::engine) fn apply(&mut self, config: &Config) -> Result<()> {
        match &mut self.runner {
            _ if config.listen.is_empty() && config.interfaces.is_empty() => {
                (self.runner, self.status) = (None, Status::default());
            }
            Some((_, running)) if running == config => {}
            Some((runner, running)) => {
                runner.reconfigure(config.clone())?;
                *running = config.clone();
            }
            None => self.runner = Some((Runner::start(config.clone(), reporter(self.engine.clone()))?, config.clone())),
        }
        Ok(())
    }
}

fn reporter(engine: EngineHandle) -> impl FnMut(Report) + Send {
    // Each report on its way holds a clone.
    let in_flight = Arc::new(());
    move |report| {
        let until = Instant::now() + LONGEST_WAIT;
        while Arc::strong_count(&in_flight) > REPORTS_IN_FLIGHT && Instant::now() < until {
            std::thread::sleep(Duration::from_millis(2));
        }
        let ticket = in_flight.clone();
        engine.send(Event::Call(Box::new(move |engine: &mut Engine| {
            let (te, world) = engine.te_and_world();
            match report {
                Report::Demand(tally) => te.demand.add_tally(&tally, world.exits(), world.config.settings.asn),
                Report::Status(status) => te.collector.status = status,
            }
            drop(ticket);
        })));
    }
}
