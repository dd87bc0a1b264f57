//! Replaces the configuration of a running daemon, wholly or not at all.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tracing::{error, info, warn};

use super::{Engine, EngineHandle};
use crate::api::model::Reload;
use crate::config::{Config, Neighbor};
use crate::events::{self, What};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effect {
    Apply,
    DryRun,
    /// Apply, and go back unless confirmed within this time.
    Try(Duration),
}

/// The last configuration that the operator stood by, while a later one is on trial.
pub(super) struct Trial {
    confirmed: Box<Config>,
    pub(super) until: Instant,
}

impl EngineHandle {
    /// Reads the file again, away from both the sessions and the RIB.
    pub(crate) async fn reload(&self, effect: Effect) -> Result<Reload> {
        let path = self.config_path.clone();
        let config = tokio::task::spawn_blocking(move || Config::load(&path)).await??;
        self.call(move |engine| engine.reload(config, effect)).await
    }
}

impl Engine {
    fn reload(&mut self, new: Config, effect: Effect) -> Result<Reload> {
        let fixed = self.config.fixed_keys_changed(&new);
        if !fixed.is_empty() {
            bail!("a change of {} needs a restart; nothing was changed", fixed.join(" and "));
        }
        crate::privileges::suffice(&self.config, &new)?;
        let mut report = compare(&self.config, &new);
        if effect != Effect::DryRun {
            let old = self.replace_config(new)?;
            let confirmed = self.trial.take().map_or(Box::new(old), |earlier| earlier.confirmed);
            events::report(What::Reloaded { changes: report.changes.clone() });
            if let Effect::Try(time) = effect {
                self.trial = Some(Trial { confirmed, until: Instant::now() + time });
                report.confirm_within_seconds = Some(time.as_secs());
            }
        }
        Ok(report)
    }

    pub(crate) fn confirm(&mut self) -> Result<()> {
        self.trial.take().context("no reload is waiting to be confirmed; it may have been rolled back already")?;
        info!("the configuration is confirmed");
        Ok(())
    }

    pub(super) fn roll_back_if_due(&mut self, now: Instant) {
        match self.trial.take_if(|trial| trial.until <= now).map(|trial| self.replace_config(*trial.confirmed)) {
            Some(Ok(_)) => {
                warn!("the reload was not confirmed and is rolled back; the file still has the new configuration")
            }
            Some(Err(cause)) => error!("the reload was not confirmed, but cannot be rolled back: {cause:#}"),
            None => {}
        }
    }

    /// Returns the old one.
    fn replace_config(&mut self, new: Config) -> Result<Config> {
        if let Err(cause) = self.open_sockets(&new) {
            if let Err(lost) = self.open_sockets(&self.config.clone()) {
                error!("{lost:#}");
            }
            return Err(cause);
        }
        let old = std::mem::replace(&mut self.config, new);
        self.adopt_config();
        Ok(old)
    }

    /// All of a configuration that can fail to apply.
    pub(super) fn open_sockets(&mut self, config: &Config) -> Result<()> {
        self.listeners.apply(config)?;
        self.te.open(config)?;
        self.monitoring.listen(config, &mut self.rib, &self.tasks, &self.handle)
    }

    /// Brings every part in line with `self.config`. Each part finds out for itself what differs.
    pub(super) fn adopt_config(&mut self) {
        self.underlay.configure(&self.config.kernel);
        self.rib.configure(self.config.settings.clone());
        self.rib.protect(self.config.kernel.backup);
        self.neighbors.configure(&self.config.neighbors, &self.config.ranges, &mut self.rib);
        self.configure_tunnels();
        self.neighbors.sync_rules(&mut self.rib, &self.underlay);
        self.originator.configure(&self.config, &mut self.rib, &self.underlay);
        self.restart.configure(&self.config);
        self.caches.configure(&self.config.caches, &self.tasks, &self.handle);
        self.monitoring.configure(&self.config, &self.tasks, &self.handle);
        self.configure_hop_by_hop();
        self.resolve_again();
        let (te, mut world) = self.te_and_world();
        te.configure(&mut world);
        self.configure_virtual_peering();
    }
}

fn by_name(config: &Config) -> BTreeMap<String, &Neighbor> {
    let ranges = config
        .ranges
        .iter()
        .map(|it| (it.interface.as_deref().map_or(it.prefix.to_string(), str::to_owned), &it.neighbor));
    config.neighbors.iter().map(|(key, neighbor)| (key.to_string(), neighbor)).chain(ranges).collect()
}

fn compare(old: &Config, new: &Config) -> Reload {
    let mut report = Reload::default();
    let (was, is) = (&old.settings, &new.settings);
    let sections = [
        ("asn", was.asn != is.asn),
        ("router-id", was.router_id != is.router_id),
        ("cluster-id", was.cluster_id != is.cluster_id),
        ("decision", (was.always_compare_med, was.max_paths) != (is.always_compare_med, is.max_paths)),
        ("listen", old.listen != new.listen),
        ("networks", old.networks != new.networks),
        ("blackholes", old.blackholes != new.blackholes),
        ("aggregate", was.aggregates != is.aggregates),
        ("confederation", was.confederation != is.confederation),
        ("rpki", old.caches != new.caches),
        ("bmp", old.stations != new.stations),
        ("bmp-in", old.bmp_in != new.bmp_in),
        ("mrt", old.archive != new.archive),
        ("kernel", old.kernel != new.kernel),
        ("tunnels", old.tunnels != new.tunnels),
        ("redistribute", old.redistribute != new.redistribute),
        ("links, flow or te", old.te != new.te || was.marker != is.marker),
    ];
    report.changes.extend(sections.iter().filter(|(_, differs)| *differs).map(|(name, _)| format!("{name} changed")));
    let (old, new) = (by_name(old), by_name(new));
    let removed = old.keys().filter(|key| !new.contains_key(*key));
    report.changes.extend(removed.map(|key| format!("neighbor {key} removed")));
    for (key, is) in &new {
        let change = match old.get(key) {
            None => "added",
            Some(was) if was == is => continue,
            Some(was) if was.enabled != is.enabled => ["disabled", "enabled"][usize::from(is.enabled)],
            Some(was) if was.is_reset_by(is) => {
                report.resets.push(key.to_string());
                "changed, which resets its session"
            }
            Some(_) => "changed, and keeps its session",
        };
        report.changes.push(format!("neighbor {key} {change}"));
    }
    report
}
