//! The metrics, and the alerts and the dashboard that rest on them, judged by Prometheus's own tool.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use weir_lab::Node;
use weir_lab::router::Weir;

use crate::data::{repository, text};
use crate::http::get;
use crate::star::same;

pub(crate) fn promtool_accepts_the_metrics(weir: &Node) -> Result<()> {
    weir.write("/run/metrics", get(weir, "/metrics")?)?;
    text(Command::new("promtool").args(["check", "metrics"]).stdin(fs::File::open(weir.path("/run/metrics")?)?))
        .map(drop)
}

/// The sum of the samples whose line starts so.
fn sum(metrics: &str, start: &str) -> f64 {
    metrics
        .lines()
        .filter(|line| line.starts_with(start))
        .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
        .sum()
}

#[test]
fn the_metrics_agree_with_the_commands() -> Result<()> {
    let lab = super::steering()?;
    let weir = &lab["weir"];
    promtool_accepts_the_metrics(weir)?;
    weir.run("weir neighbor 10.0.3.2 down")?;
    super::shows(&lab, "/run/lab/log", &["fallen to its planned backup, since transit-c has no path"])?;
    lab.wait("the metrics", || {
        let (metrics, links) = (get(weir, "/metrics")?, Weir.show(weir, "links")?);
        let names = [
            "neighbor_up",
            "neighbor_held_down",
            "neighbor_accepted_paths",
            "kernel_installed_routes",
            "link_capacity",
        ];
        same(names.map(|name| sum(&metrics, &format!("weir_{name}"))), [2.0, 1.0, 60.0, 30.0, 3.0 * 2.5e6 / 8.0])?;
        let load = 8.0 * sum(&metrics, "weir_link_outbound_bytes_per_second{link=\"transit-a\"}");
        ensure!(load > 0.0 && sum(&metrics, "weir_flow_samples_total") > 0.0, "{metrics}");
        let shown = links[0]["outbound_bps"].as_f64().unwrap_or_default();
        ensure!((load / shown - 1.0).abs() < 0.02, "the metric is {load}, and the command shows {shown}");
        Ok(())
    })
}

#[test]
fn the_alerts_and_the_dashboard_are_sound_and_every_metric_is_in_the_manual() -> Result<()> {
    let read = |path: &str| fs::read_to_string(repository(path));
    let (alerts, dashboard) = (read("etc/monitoring/alerts.yml")?, read("etc/monitoring/grafana.json")?);
    let panels: Value = serde_json::from_str::<Value>(&dashboard)?["panels"].take();
    let targets =
        panels.as_array().context("no panels")?.iter().filter_map(|panel| panel["targets"].as_array()).flatten();
    let rule = |(number, target): (usize, &Value)| json!({"record": format!("panel{number}"), "expr": target["expr"].as_str().map(|it| it.replace("$__rate_interval", "1m"))});
    let queries = tempfile::NamedTempFile::new()?;
    serde_json::to_writer(
        &queries,
        &json!({"groups": [{"name": "dashboard", "rules": targets.enumerate().map(rule).collect::<Vec<_>>()}]}),
    )?;
    text(
        Command::new("promtool")
            .args(["check", "rules"])
            .arg(repository("etc/monitoring/alerts.yml"))
            .arg(queries.path()),
    )?;

    // No one daemon has every module on, so the names are taken from the source.
    let (source, manual) = (read("crates/bgpd/src/api/metrics.rs")?, read("docs/watching.md")?);
    let is_name = |word: &&str| word.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    let defined: Vec<_> =
        source.split("(\"").skip(1).filter_map(|rest| Some(rest.split_once("\", \"")?.0)).filter(is_name).collect();
    for used in [&alerts, &dashboard].into_iter().flat_map(|file| file.split("weir_").skip(1)) {
        let name = used.split(|letter: char| !letter.is_ascii_lowercase() && letter != '_').next().unwrap_or_default();
        ensure!(defined.contains(&name), "there is no weir_{name}");
    }
    let missing: Vec<_> = defined.iter().filter(|name| !manual.contains(&format!("`{name}`"))).collect();
    ensure!(missing.is_empty(), "the manual lacks {missing:?}");
    Ok(())
}
