//! `weir top`: the answers of `weir show`, drawn again every second.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::{Result, ensure};
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{Attribute, Print, SetAttribute};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};
use serde::de::DeserializeOwned;

use super::client::Client;
use super::{deflection, render, te};
use crate::api::te::Link;

const PERIOD: Duration = Duration::from_secs(1);
const VIEWS: [&str; 5] = ["Traffic", "Steering", "Neighbors", "Tunnels", "Status"];
const BAR: usize = 40;

/// Gives the terminal back however the command ends.
struct Screen;

impl Screen {
    fn take() -> Result<Self> {
        terminal::enable_raw_mode()?;
        execute!(io::stdout(), EnterAlternateScreen, cursor::Hide)?;
        Ok(Self)
    }

    /// The first line is the title, and the lines after it start at `top`.
    fn draw(&self, title: &str, text: &str, top: &mut usize) -> Result<()> {
        let ((columns, rows), mut out) = (terminal::size()?, Vec::new());
        let (columns, rows) = (usize::from(columns), usize::from(rows).saturating_sub(1));
        *top = (*top).min(text.lines().count().saturating_sub(rows));
        queue!(
            out,
            cursor::MoveTo(0, 0),
            SetAttribute(Attribute::Reverse),
            Print(format!("{title:columns$.columns$}"))
        )?;
        queue!(out, SetAttribute(Attribute::Reset))?;
        for (row, line) in (1..).zip(text.lines().skip(*top).chain(std::iter::repeat("")).take(rows)) {
            let line = crate::text::printable(line);
            queue!(out, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine), Print(format!("{line:.columns$}")))?;
        }
        io::stdout().write_all(&out)?;
        Ok(io::stdout().flush()?)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), cursor::Show, LeaveAlternateScreen).and(terminal::disable_raw_mode());
    }
}

pub(super) fn run(client: &Client) -> Result<()> {
    ensure!(io::stdout().is_terminal(), "`weir top` needs a terminal; in a script, use `weir show` or `weir events`");
    let has_links = !get::<Vec<Link>>(client, "links")?.is_empty();
    let (screen, mut view, mut top) = (Screen::take()?, if has_links { 0 } else { 2 }, 0);
    loop {
        let tab = |(index, name)| {
            if index == view { format!("[{} {name}]", index + 1) } else { format!(" {} {name} ", index + 1) }
        };
        let title = format!(" Weir {}  arrows scroll, q quits", VIEWS.iter().enumerate().map(tab).collect::<String>());
        // A daemon that is restarting is waited for.
        screen.draw(&title, &page(client, view).unwrap_or_else(|error| format!("\n{error:#}")), &mut top)?;
        let Some(Event::Key(key)) = event::poll(PERIOD)?.then(event::read).transpose()? else { continue };
        (view, top) = match key.code {
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
            KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
            KeyCode::Char(digit @ '1'..='5') => (digit as usize - '1' as usize, 0),
            KeyCode::Tab | KeyCode::Right => ((view + 1) % VIEWS.len(), 0),
            KeyCode::Left => ((view + VIEWS.len() - 1) % VIEWS.len(), 0),
            KeyCode::Down => (view, top + 1),
            KeyCode::Up => (view, top.saturating_sub(1)),
            KeyCode::PageDown => (view, top + 20),
            KeyCode::PageUp => (view, top.saturating_sub(20)),
            _ => (view, top),
        };
    }
}

fn get<T: DeserializeOwned>(client: &Client, route: &str) -> Result<T> {
    Ok(serde_json::from_reader(client.get(route, ())?)?)
}

fn page(client: &Client, view: usize) -> Result<String> {
    let (mut out, links) = (b"\n".to_vec(), get::<Vec<Link>>(client, "links")?);
    let width = links.iter().map(|link| link.name.as_str().chars().count()).max().unwrap_or(0);
    for link in &links {
        let (used, plain) = (link.utilisation, link.bgp_bps.0 / link.capacity_bps.0);
        let figures = format!("{:>4.0}% {:>9}   plain BGP {:>3.0}%", 100.0 * used, link.outbound_bps, 100.0 * plain);
        writeln!(out, "{:width$} [{}]{figures}", link.name, bar(used, plain))?;
    }
    out.extend((!links.is_empty()).then_some(b'\n'));
    match view {
        0 => te::traffic(&mut out, get(client, "traffic")?),
        1 => te::steering(&mut out, get(client, "steering")?),
        2 => render::neighbors(&mut out, get(client, "neighbors")?),
        3 => deflection::tunnels(&mut out, get(client, "tunnels")?),
        _ => render::status(&mut out, get(client, "status")?),
    }?;
    Ok(String::from_utf8(out)?)
}

/// The load, with a mark where plain BGP would have it.
fn bar(used: f64, plain: f64) -> String {
    let [used, plain] = [used, plain].map(|share| ((share * BAR as f64).round() as usize).min(BAR));
    (1..=BAR)
        .map(|cell| {
            if cell == plain {
                '|'
            } else if cell <= used {
                '#'
            } else {
                ' '
            }
        })
        .collect()
}
