//! A source AS with a controller of its own and two borders.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use weir_lab::router::Weir;
use weir_lab::{Lab, Signal};

use super::figure_one::{SERVER, SERVER6};
use super::{arrives, carried, edit, expect, is_tunnelled, lab, request, transfer};

const HOSTS: [&str; 2] = ["host1", "host2"];

fn head_ends(lab: &Lab, wanted: [bool; 2]) -> Result<()> {
    lab.wait(&format!("the head-ends {wanted:?}"), || {
        let found = [is_tunnelled(&lab["border1"], SERVER)?, is_tunnelled(&lab["border2"], SERVER)?];
        ensure!(found == wanted, "{found:?}\n{}", lab["controller"].run("weir show peerings")?);
        Ok(())
    })?;
    arrives(lab, &HOSTS, SERVER, if wanted.contains(&true) { 2 } else { 1 })
}

#[test]
fn a_controller_picks_among_two_borders() -> Result<()> {
    let lab = lab("two-borders")?;
    let (requester, controller) = (&lab["requester"], &lab["controller"]);
    lab.wait("the API", || {
        edit(requester, "tolerance = 0.2\n", &format!("objectives = []\n{}", request(64601, "p2")))
    })?;
    let rows = carried(&lab, "p2")?;
    // Whichever border was ready first is kept.
    let first =
        rows.iter().find(|row| row["prefix"] == "10.1.128.0/17").context("no IPv4 row")?["head_ends"][0]["address"]
            .clone();
    let picked = [first == "10.3.11.2", first == "10.3.12.2"];
    head_ends(&lab, picked)?;
    arrives(&lab, &HOSTS, SERVER6, 2)?;
    let other = usize::from(picked[0]) + 1;
    transfer(&lab, &format!("host{other}"), SERVER)?;

    let routes = Weir.show(&lab[&format!("border{other}")], &format!("routes {SERVER}"))?;
    let steering = routes[0]["paths"].as_array().into_iter().flatten().find(|path| path["status"] == "steering");
    let steering: &Value = steering.with_context(|| format!("no steering in {routes}"))?;
    ensure!(steering["as_path"] == json!([64503, 64502]) && steering["local_pref"] == 1001, "{steering}");
    ensure!(["65535:65281", "64601:179:1"].iter().all(|it| steering.to_string().contains(it)), "{steering}");

    // The picked border's packets are lost on the way, so the other takes over.
    let hole = format!("from {} to 10.2.0.2 blackhole", first.as_str().unwrap_or_default());
    lab["p3"].run(&format!("ip rule add {hole}"))?;
    head_ends(&lab, [picked[1], picked[0]])?;
    lab["p3"].run(&format!("ip rule del {hole}"))?;

    edit(controller, "head-ends = \"one\"", "head-ends = \"all\"")?;
    head_ends(&lab, [true, true])?;
    controller.run("weir te clear")?;
    expect(&lab, "requester", 2, json!({"role": "requester", "cause": "paused"}))?;
    head_ends(&lab, [false, false])?;
    controller.run("weir te resume")?;
    head_ends(&lab, [true, true])?;

    controller.stop(Signal::KILL)?;
    head_ends(&lab, [false, false])
}
