//! Replaces the configuration of a running daemon, wholly or not at all.

use anyhow::{Result, bail};
use tracing::{error, info};

use super::{Engine, EngineHandle};
use crate::api::model::Reload;
use crate::config::Config;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effect {
    Apply,
    DryRun,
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
        let report = compare(&self.config, &new);
        if effect == Effect::Apply {
            if let Err(cause) = self.listeners.apply(&new).and_then(|()| self.te.collector.apply(&new.te.flow)) {
                if let Err(lost) = self.listeners.apply(&self.config) {
                    error!("{lost:#}");
                }
                return Err(cause);
            }
            self.config = new;
            self.adopt_config();
            let changes = Some(report.changes.join("; ")).filter(|changes| !changes.is_empty());
            info!("configuration reloaded: {}", changes.as_deref().unwrap_or("nothing has changed"));
        }
        Ok(report)
    }

    /// Brings every part in line with `self.config`. Each part finds out for itself what differs.
    pub(super) fn adopt_config(&mut self) {
        self.underlay.configure(&self.config.kernel);
        self.rib.configure(self.config.settings.clone());
        self.neighbors.configure(&self.config.neighbors, &mut self.rib);
        self.neighbors.sync_rules(&mut self.rib, &self.underlay);
        self.originator.configure(&self.config, &mut self.rib, &self.underlay);
        self.resolve_again();
        let (te, mut world) = self.te_and_world();
        te.configure(&mut world);
    }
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
        ("kernel", old.kernel != new.kernel),
        ("redistribute", old.redistribute != new.redistribute),
        ("links, flow or te", old.te != new.te || was.marker != is.marker),
    ];
    report.changes.extend(sections.iter().filter(|(_, differs)| *differs).map(|(name, _)| format!("{name} changed")));
    let removed = old.neighbors.keys().filter(|key| !new.neighbors.contains_key(key));
    report.changes.extend(removed.map(|key| format!("neighbor {key} removed")));
    for (key, is) in &new.neighbors {
        let change = match old.neighbors.get(key) {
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
