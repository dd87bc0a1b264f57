//! What a newcomer runs first.

use std::fs;

use anyhow::{Result, ensure};
use serde_json::Value;
use weir_lab::router::{Bird, Frr, GoBgp, Router, Weir};
use weir_lab::{Lab, NodeSpec, Signal, Topology};

use crate::data::repository;
use crate::star::same;

#[test]
fn what_init_writes_runs_and_is_never_overwritten() -> Result<()> {
    let lab = Lab::up(Topology::new("init").node("weir", NodeSpec::host().cmd("weir --version")))?;
    let weir = &lab["weir"];
    weir.await_end()?;
    for role in ["border", "controller", "reflector"] {
        let init = format!("weir init {role} --asn 4200000001 --router-id 10.9.9.9 --config /etc/{role}/weir.toml");
        weir.run(&init)?;
        ensure!(String::from_utf8(weir.output(&init)?.stderr)?.contains("exists"));
        let started =
            Lab::up(Topology::new(role).node("weir", Weir.spec(&weir.run(&format!("cat /etc/{role}/weir.toml"))?)))?;
        let status = started.wait("the daemon", || Weir.show(&started["weir"], "status"))?;
        ensure!(status["asn"] == 4_200_000_001_u32 && status["router_id"] == "10.9.9.9", "{status}");
        ensure!(started["weir"].stop(Signal::TERM)?.success());
    }
    weir.run("bash -c 'source <(weir completions bash) && complete -p weir'")?;
    ensure!(weir.run("weir manual")?.contains("weir show neighbors"));
    same(&weir.json::<Value>("weir schema")?["required"], &serde_json::json!(["asn", "router-id"]))
}

#[test]
fn a_configuration_and_a_topology_mean_the_same_however_they_are_saved() -> Result<()> {
    let config =
        "asn = 64512\nrouter-id = '10.0.0.1'\n[[neighbor]]\naddress = '10.0.1.2'\nasn = 1\ndescription = 'Zürich'\n";
    let topology =
        "graph [\nnode [ id 0 label \"Zürich\" ]\nnode [ id 1 label \"B\" ]\nedge [ source 0 target 1 ]\n]\n";
    let lab = Lab::up(Topology::new("saved").node("weir", Weir.spec(config)))?;
    let weir = &lab["weir"];
    lab.wait("the daemon", || Weir.show(weir, "status"))?;
    weir.write("/run/d.csv", "source,destination,bps\nZürich,B,inf\n")?;
    let forms: [fn(&str) -> Vec<u8>; 6] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| text.chars().map(|letter| letter as u8).collect(),
        |text| format!("\u{feff}{text}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let mut outcomes = Vec::new();
    for form in forms {
        weir.write(Weir::CONFIG, form(config))?;
        same(&weir.json::<Value>("weir --json reload")?["changes"], &serde_json::json!([]))?;
        weir.write("/run/t.gml", form(topology))?;
        outcomes.push(weir.run("weir --json te simulate --topology /run/t.gml --demands /run/d.csv")?);
    }
    outcomes.dedup();
    same(outcomes.len(), 1)
}

#[test]
fn in_the_interop_lab_each_daemon_hears_the_others() -> Result<()> {
    let lab = Lab::up(Topology::load(repository("labs/interop/interop.clab.yml"))?)?;
    lab.wait("GoBGP", || lab["gobgp"].run("gobgp global rib add 100.64.1.0/24 origin igp"))?;
    let routers: [(&str, &dyn Router, &str); 3] =
        [("bird", &Bird, "192.0.2.0/24"), ("frr", &Frr, "198.51.100.0/24"), ("gobgp", &GoBgp, "192.0.2.0/24")];
    for (name, router, far) in routers {
        lab.wait(&format!("the routes at {name}"), || {
            let heard: Vec<_> = router.paths(&lab[name])?.iter().map(|path| path.prefix.to_string()).collect();
            ensure!(
                [far, "203.0.113.0/24", "100.64.1.0/24"].iter().all(|prefix| heard.iter().any(|it| it == prefix)),
                "{heard:?}"
            );
            Ok(())
        })?;
    }
    lab.wait("both paths at GoBGP", || {
        same(GoBgp.paths(&lab["gobgp"])?.iter().filter(|path| path.prefix.to_string() == "100.64.0.0/24").count(), 2)
    })
}

#[test]
fn every_link_in_the_manual_leads_somewhere() -> Result<()> {
    let pages = ["docs", "labs"]
        .into_iter()
        .map(|folder| crate::data::files(&repository(folder)))
        .collect::<Result<Vec<_>>>()?;
    for page in pages
        .concat()
        .into_iter()
        .chain([repository("README.md")])
        .filter(|it| it.extension().is_some_and(|it| it == "md"))
    {
        let text = fs::read_to_string(&page)?;
        for link in
            text.split("](").skip(1).filter_map(|rest| rest.split(')').next()).filter(|link| !link.contains("://"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            ensure!(target.exists(), "{} links to {link}", page.display());
            let names = |line: &str| {
                let words = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
                line.starts_with('#') && words.replace(|it: char| !it.is_alphanumeric() && it != '-', "") == anchor
            };
            ensure!(
                anchor.is_empty() || fs::read_to_string(&target)?.lines().any(names),
                "{} links to {link}",
                page.display()
            );
        }
    }
    Ok(())
}
