//! The web page, in headless Chromium.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use serde_json::Value;
use weir_lab::router::{Router, Weir};

use crate::data::text;
use crate::http::get;

const MARKUP: &str = "<img src=x onerror=document.body.remove()>";

#[test]
#[ignore = "needs Chromium: run scripts/stress browser"]
fn it_shows_the_lab_and_explains_an_address() -> Result<()> {
    let lab = super::steering()?;
    let weir = &lab["weir"];
    lab.wait("some history", || {
        let history: Value = serde_json::from_str(&get(weir, "/v1/links/history")?)?;
        ensure!(history[0]["periods"].as_array().is_some_and(|periods| periods.len() >= 7));
        Ok(())
    })?;
    let (profile, pictures) = (tempfile::tempdir()?, Path::new(env!("CARGO_TARGET_TMPDIR")));
    // The node reaches nothing outside the lab, so a page that needed to would show it.
    let open = |place: &str, name: &str, size: &str| {
        let mut browser = weir.in_network("chromium");
        browser.args(["--headless", "--disable-gpu", "--hide-scrollbars", "--virtual-time-budget=3000", "--dump-dom"]);
        // In a lab everyone is root, as whom Chromium has no sandbox.
        browser.args([
            "--no-sandbox",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
        ]);
        browser.arg(format!("--window-size={size}")).arg(format!("--user-data-dir={}", profile.path().display()));
        browser.arg(format!("--screenshot={}", pictures.join(name).display()));
        text(browser.arg(format!("http://127.0.0.1:8179/{place}")))
    };
    let has = |page: String, words: &[&str]| {
        ensure!(words.iter().all(|word| page.contains(word)), "not all of {words:?} are in {page}");
        Ok(())
    };
    let page = open("", "page.png", "1200,860")?;
    ensure!(page.matches("<svg").count() == 3, "{page}");
    has(page, &["3 of 3 neighbors up", "plain BGP", "Fullest other link", ", then transit-", "applied", "64503"])?;
    has(open("#100.64.1.1", "explain.png", "1200,900")?, &["100.64.1.0/24", "as backup"])?;

    let config = fs::read_to_string(weir.path(Weir::CONFIG)?)?;
    Weir.reload(weir, &config.replace("asn = 64503", &format!("asn = 64503\ndescription = '{MARKUP}'")))?;
    weir.run("weir te pause")?;
    has(open("#nonsense", "narrow.png", "500,1400")?, &["&lt;img src=x", "Paused", "nonsense"])?;
    println!("The screenshots are in {}.", pictures.display());
    Ok(())
}
