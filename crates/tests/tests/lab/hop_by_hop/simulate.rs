use anyhow::{Result, ensure};
use serde_json::Value;
use weir_lab::router::{Router, Weir};
use weir_lab::{Lab, Topology};

use crate::data::public;

/// The direct link has a speed, one is named by its label, one has none, and a node has no coordinates.
const TRIANGLE: &str = "graph [ # a comment\n\
    node [ id 0 label \"A\" Latitude 50 Longitude 0 ] node [ id 1 label \"B\" Latitude 50 Longitude 5 ]\n\
    node [ id 2 label \"New Town\" Latitude 53 Longitude 2 ] node [ id 3 label \"D\" ] node [ id 4 label \"E\" ]\n\
    edge [ source 0 target 1 LinkSpeedRaw 1.0E8 ] edge [ source 0 target 2 LinkLabel \"OC-3c\" ]\n\
    edge [ source 2 target 1 LinkSpeedRaw 1000000000.0 ] edge [ source 1 target 3 ]\n]\n";
const SIMULATE: &str = "weir --json te simulate --topology /run/t.gml --demands /run/d.csv";

fn machine() -> Result<Lab> {
    Lab::up(Topology::new("simulate").node("host", Weir.spec("asn = 64512\nrouter-id = \"192.0.2.1\"\n")))
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}

#[test]
fn demands_get_what_the_links_allow() -> Result<()> {
    let lab = machine()?;
    let host = &lab["host"];
    host.write("/run/t.gml", TRIANGLE)?;
    host.write("/run/d.csv", "source,destination,bps\nA,B,inf\nB,A,0\nD,new town,5e6\n")?;
    let outcome: Value = host.json(&format!("{SIMULATE} --report /run/r.html"))?;
    for (index, wanted) in [255.52e6, 0.0, 5e6].into_iter().enumerate() {
        ensure!((number(&outcome["demands"][index]["bps"]) - wanted).abs() <= wanted / 1000.0, "{outcome}");
    }
    let split = &outcome["splits"][0];
    ensure!(split["router"] == "A" && (number(&split["next_hops"][0]["share"]) - 0.391).abs() < 0.002, "{outcome}");
    ensure!((number(&outcome["schemes"][0]["throughput_bps"]) - 105e6).abs() < 1e3, "{outcome}");
    ensure!(host.run("cat /run/r.html")?.contains("<svg") && host.json::<Value>(SIMULATE)? == outcome);
    Ok(())
}

#[test]
fn bad_input_is_refused_with_its_place() -> Result<()> {
    let lab = machine()?;
    let host = &lab["host"];
    let cases = [
        (
            TRIANGLE.to_owned(),
            "A,Newtown,1",
            "line 2: destination \"Newtown\" is not the label of one node; did you mean \"New Town\"?",
        ),
        (TRIANGLE.to_owned(), "A,E,1", "line 2: destination \"E\" cannot be reached"),
        (TRIANGLE.to_owned(), "A,A,1", "line 2: the source is the destination"),
        (TRIANGLE.to_owned(), "A,B,-1", "line 2: bps \"-1\""),
        (TRIANGLE.replace("target 3", "target 9"), "A,B,1", "line 5: the edge's target is not the id of a node"),
        (TRIANGLE.replace("Latitude 53", "Latitude north"), "A,B,1", "line 3: Latitude \"north\" is not a number"),
        (TRIANGLE.replace("\n]\n", ""), "A,B,1", "line 1: this list is not closed"),
        ("<?xml version=\"1.0\"?>".to_owned(), "A,B,1", "use the file in GML"),
        ("a [ ".repeat(100_000), "A,B,1", "nested too deeply"),
    ];
    for (topology, row, complaint) in cases {
        host.write("/run/t.gml", topology)?;
        host.write("/run/d.csv", format!("source,destination,bps\n{row}\n"))?;
        let output = host.output(SIMULATE)?;
        let said = String::from_utf8(output.stderr)?;
        ensure!(output.status.code() == Some(1) && said.contains(complaint), "no {complaint:?} in {said}");
    }
    Ok(())
}

#[test]
#[cfg_attr(not(test_data), ignore = "needs WEIR_TEST_DATA")]
fn geant_comes_close_to_the_optimum() -> Result<()> {
    let (lab, geant) = (machine()?, public("topology/zoo/Geant2001.gml")?);
    for (pairs, completion, throughput) in [(1, 1.05, 0.95), (5, 1.10, 0.8)] {
        let outcome: Value =
            lab["host"].json(&format!("weir --json te simulate --topology '{}' --pairs {pairs}", geant.display()))?;
        let schemes = &outcome["schemes"];
        let [shortest, inverse, weir] = [0, 1, 2].map(|scheme| number(&schemes[scheme]["completion_ratio"]));
        ensure!(weir <= completion && weir < shortest && weir < inverse, "{schemes}");
        ensure!(number(&schemes[2]["throughput_ratio"]) >= throughput, "{schemes}");
    }
    Ok(())
}
