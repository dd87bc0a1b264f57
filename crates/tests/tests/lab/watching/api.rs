//! The OpenAPI description and the event stream, against what the daemon really says.

use std::fs::File;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{shows, steering};
use crate::http::get;

const VALIDATE: &str = "import json, jsonschema\n\
    components, pairs = json.load(open('/run/answers'))\n\
    for schema in components['schemas'].values(): jsonschema.Draft202012Validator.check_schema(schema)\n\
    for schema, answer in pairs: jsonschema.Draft202012Validator({**schema, 'components': components}).validate(answer)";

#[test]
fn answers_and_events_are_as_described() -> Result<()> {
    let lab = steering()?;
    let weir = &lab["weir"];
    let mut follower = weir.command("weir --json events")?.stdout(File::create(weir.path("/run/events")?)?).spawn()?;
    shows(&lab, "/run/events", &["\"decided\""])?;
    for command in ["reload", "te clear", "te resume", "neighbor 10.0.3.2 reset 'a test'"] {
        weir.run(&format!("weir {command}"))?;
    }
    shows(&lab, "/run/events", &["reloaded", "released", "steered", "neighbor_down", "a test", "neighbor_up"])?;

    let description: Value = serde_json::from_str(&get(weir, "/v1/openapi.json")?)?;
    let mut pairs = Vec::new();
    for (path, item) in description["paths"].as_object().context("no paths")? {
        if let Some(schema) = item.pointer("/get/responses/200/content/application~1json/schema") {
            let query = if path == "/v1/explain" { "?target=100.64.1.1" } else { "" };
            let (status, body) = crate::http::request(weir, &format!("GET {path}{query}"), &[])?;
            let schema = if status == 200 {
                schema
            } else {
                &item["get"]["responses"]["4XX"]["content"]["application/json"]["schema"]
            };
            ensure!(status == 200 || body.contains("[te."), "{path}: {status} {body}");
            pairs.push(json!([schema, serde_json::from_str::<Value>(&body)?]));
        }
    }
    ensure!(pairs.len() >= 14, "only {} routes give JSON", pairs.len());
    weir.stop(weir_lab::Signal::TERM)?;
    follower.wait()?;
    for line in weir.run("cat /run/events")?.lines() {
        pairs.push(json!([{"$ref": "#/components/schemas/Event"}, serde_json::from_str::<Value>(line)?]));
    }
    weir.write("/run/answers", json!([description["components"], pairs]).to_string())?;
    weir.write("/run/validate.py", VALIDATE)?;
    weir.run("/usr/bin/python3 /run/validate.py").map(drop)
}
