//! `weir top`, in a terminal.

use std::fs::File;
use std::io::Write;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};

use super::{shows, steering};

#[test]
fn top_draws_each_view_and_gives_the_terminal_back() -> Result<()> {
    let lab = steering()?;
    let weir = &lab["weir"];
    let mut terminal = weir.command("script -qec 'stty cols 160 rows 50; weir top && stty' /dev/null")?;
    let mut top = terminal.stdin(Stdio::piped()).stdout(File::create(weir.path("/run/screen")?)?).spawn()?;
    let mut keyboard = top.stdin.take().context("no keyboard")?;
    shows(&lab, "/run/screen", &["[1 Traffic]", "transit-a [#", "plain BGP", "100.64."])?;
    for (key, words) in
        [("2", ["[2 Steering]", "applied"]), ("\t", ["[3 Neighbors]", "64503"]), ("5", ["[5 Status]", "64512"])]
    {
        keyboard.write_all(key.as_bytes())?;
        shows(&lab, "/run/screen", &words)?;
    }
    keyboard.write_all(b"q")?;
    ensure!(top.wait()?.success());
    let screen = weir.run("cat /run/screen")?;
    let (_, afterwards) = screen.rsplit_once("\u{1b}[?1049l").context("it kept the alternate screen")?;
    ensure!(afterwards.contains("speed") && !afterwards.contains("-icanon"), "{afterwards}");
    ensure!(String::from_utf8(weir.output("weir top")?.stderr)?.contains("needs a terminal"));
    Ok(())
}
