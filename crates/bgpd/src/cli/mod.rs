//! The command line. Most commands are one request to the daemon, shown as text or as its JSON.

mod client;
mod deflection;
mod hop_by_hop;
mod init;
mod manual;
mod mrt;
pub(crate) mod render;
mod services;
mod te;
mod top;
mod virtual_peering;

use std::io::{BufRead, BufWriter, Read, Write};
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, CommandFactory, Parser, Subcommand};
use client::Client;
use hyper::Method;
use serde::de::DeserializeOwned;

use crate::api::model::RouteQuery;
use crate::config::{self, Addresses, Config, NeighborKey, Prefix};

/// A BGP-4 daemon that sees traffic and steers it
#[derive(Parser)]
#[command(name = "weir", version)]
pub(crate) struct Cli {
    /// The daemon's API socket [default: /run/weir/weir.sock]
    #[arg(long, global = true, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Print JSON instead of text
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(long, short, value_name = "FILE", default_value = config::DEFAULT_PATH)]
    config: PathBuf,
}

#[derive(Subcommand)]
enum Command {
    /// Write a commented configuration to start from
    Init(init::Args),
    /// Run the daemon in the foreground; SIGHUP reloads and SIGTERM stops it
    Run {
        #[command(flatten)]
        file: ConfigFile,
        /// The least severe messages to log: error, warn, info or debug
        #[arg(long, value_name = "LEVEL", default_value = "info")]
        log_level: tracing::Level,
    },
    /// Validate a configuration file
    Check(ConfigFile),
    /// Read the configuration file again and apply what differs
    Reload {
        /// Only say what would change, and which sessions would reset
        #[arg(long)]
        dry_run: bool,
        /// Go back to the present configuration unless `weir confirm` follows within this time
        #[arg(long, value_name = "TIME", value_parser = config::duration, conflicts_with = "dry_run")]
        confirm_within: Option<std::time::Duration>,
    },
    /// Keep the configuration of the last `reload --confirm-within`
    Confirm,
    /// Stop the daemon, and wait until it has
    Stop {
        /// For a restart or an upgrade: the kernel keeps our routes, and so do neighbors with graceful-restart
        #[arg(long)]
        graceful: bool,
    },
    /// Show the daemon's state
    #[command(subcommand)]
    Show(Show),
    /// Watch links, traffic, steering and neighbors in the terminal
    Top,
    /// Print what happens from now on: sessions, steering, decisions and reloads
    Events,
    /// Say why a prefix or address is routed as it is
    Explain {
        #[arg(value_name = "PREFIX|ADDRESS")]
        target: Addresses,
    },
    /// Start, stop, reset or refresh a session
    Neighbor {
        /// Its address, with %INTERFACE where neighbors share a link-local one
        address: NeighborKey,
        #[command(subcommand)]
        action: NeighborCommand,
    },
    /// Originate a prefix until it is withdrawn or the daemon stops
    Announce {
        prefix: Prefix,
        /// Drop its packets here, and give it the BLACKHOLE community
        #[arg(long)]
        blackhole: bool,
    },
    /// Stop originating a prefix
    Withdraw { prefix: Prefix },
    /// Load routes from an MRT file, or dump them to one
    #[command(subcommand)]
    Mrt(Mrt),
    /// Operate traffic engineering, or try it offline
    #[command(subcommand)]
    Te(te::Te),
    /// Print the JSON Schema of the configuration file, for editors
    Schema,
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, in roff
    Manual,
}

#[derive(Subcommand)]
enum Show {
    /// Totals of the RIB and the kernel
    Status,
    /// The RPKI caches
    Rpki,
    /// BMP stations and routers, and the MRT archive
    Monitoring,
    /// All neighbors, or one in full
    Neighbors { address: Option<NeighborKey> },
    /// Accepted paths, the best first
    Routes {
        /// This prefix, or the one that an address is routed by
        #[arg(value_name = "PREFIX|ADDRESS")]
        target: Option<Addresses>,
        /// Only paths from this neighbor, or from "local", "connected" or "kernel"
        #[arg(long, value_name = "ADDRESS")]
        neighbor: Option<String>,
        /// The paths as they were sent to this neighbor
        #[arg(long, value_name = "ADDRESS")]
        advertised: Option<NeighborKey>,
        /// The rejected paths instead, each with the reason
        #[arg(long, conflicts_with = "advertised")]
        rejected: bool,
        /// Only paths with this community, of any kind; patterns such as 64500:* work
        #[arg(long)]
        community: Option<String>,
    },
    #[command(flatten)]
    Te(te::Show),
}

#[derive(Subcommand)]
enum NeighborCommand {
    /// Let it run again, and end any draining
    Up,
    /// Move traffic off it in both directions, and leave its session up (RFC 8326)
    Drain,
    /// Close its session and keep it closed
    Down {
        /// A text for the neighbor's operator
        reason: Vec<String>,
    },
    /// Close its session and open it again
    Reset {
        /// A text for the neighbor's operator
        reason: Vec<String>,
    },
    /// Ask for its routes again, and send it ours again
    Refresh,
}

#[derive(Subcommand)]
enum Mrt {
    /// Add the routes of a table dump or an update log: plain, gzip or bzip2
    Load {
        file: PathBuf,
        /// Replace the next hops of this address's family; give one for each family
        #[arg(long, value_name = "ADDRESS")]
        next_hop: Vec<IpAddr>,
        /// Accept paths that contain an AS_SET
        #[arg(long)]
        allow_as_sets: bool,
    },
    /// Remove all routes that were loaded
    Unload,
    /// Write all accepted paths as TABLE_DUMP_V2, compressed if the name ends in .gz or .bz2
    Dump { file: PathBuf },
}

/// Where a command's result goes, and in which form.
pub(crate) struct Output {
    pub(crate) json: bool,
    pub(crate) out: BufWriter<std::io::Stdout>,
}

impl Output {
    /// Shows an answer of the daemon: its JSON as it is, or as `render` words it.
    fn answer<T: DeserializeOwned>(
        &mut self,
        mut body: impl Read,
        render: impl FnOnce(&mut dyn Write, T) -> std::io::Result<()>,
    ) -> Result<()> {
        if self.json {
            std::io::copy(&mut body, &mut self.out)?;
            return Ok(writeln!(self.out)?);
        }
        Ok(render(&mut self.out, serde_json::from_reader(body)?)?)
    }

    /// The answer to a command that says nothing when it succeeds.
    fn done(&mut self, body: impl Read) -> Result<()> {
        self.answer(body, |_, _: serde::de::IgnoredAny| Ok(()))
    }
}

impl Cli {
    pub(crate) fn run(self) -> Result<()> {
        let mut output = Output { json: self.json, out: BufWriter::new(std::io::stdout()) };
        let client = Client::new(self.socket.clone().unwrap_or(config::DEFAULT_SOCKET.into()));
        match self.command {
            Command::Run { file, log_level } => crate::daemon::run(&file.config, self.socket, log_level),
            Command::Init(args) => args.run(&mut output),
            Command::Top => top::run(&client),
            Command::Events => events(&client, &mut output),
            Command::Schema => Ok(writeln!(output.out, "{:#}", config::schema())?),
            Command::Completions { shell } => {
                // It would panic if the reader left.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "weir", &mut script);
                Ok(output.out.write_all(&script)?)
            }
            Command::Manual => Ok(manual::write(&mut output.out, Self::command())?),
            Command::Check(file) => check(&file, &mut output),
            Command::Reload { dry_run, confirm_within } => {
                let trial = confirm_within.map(|time| humantime::format_duration(time).to_string());
                let query = [("dry_run", Some(dry_run.to_string())), ("confirm_within", trial)];
                output.answer(client.request(Method::POST, "reload", query)?, render::reload)
            }
            Command::Confirm => output.done(client.request(Method::POST, "confirm", ())?),
            Command::Stop { graceful } => {
                output.done(client.request(Method::POST, "stop", [("graceful", graceful)])?).and_then(|()| {
                    let _progress = crate::progress::waiting("Stopping");
                    client.wait_until_gone()
                })
            }
            Command::Te(command) => command.run(&client, &mut output),
            Command::Show(show) => show.run(&client, &mut output),
            Command::Explain { target } => {
                output.answer(client.get("explain", [("target", target.to_string())])?, render::explanation)
            }
            Command::Neighbor { address, action } => {
                let (action, reason) = match action {
                    NeighborCommand::Up => ("up", Vec::new()),
                    NeighborCommand::Drain => ("drain", Vec::new()),
                    NeighborCommand::Down { reason } => ("down", reason),
                    NeighborCommand::Reset { reason } => ("reset", reason),
                    NeighborCommand::Refresh => ("refresh", Vec::new()),
                };
                let route = format!("neighbors/{}/{action}", address.to_string().replace('%', "%25"));
                output.done(client.request(Method::POST, &route, [("reason", reason.join(" "))])?)
            }
            Command::Announce { prefix, blackhole } => output.done(client.request(
                Method::PUT,
                &format!("networks/{}", prefix.0),
                [("blackhole", blackhole)],
            )?),
            Command::Withdraw { prefix } => {
                output.done(client.request(Method::DELETE, &format!("networks/{}", prefix.0), ())?)
            }
            Command::Mrt(Mrt::Load { file, next_hop, allow_as_sets }) => {
                output.answer(mrt::load(&client, &file, &next_hop, allow_as_sets)?, render::mrt_load)
            }
            Command::Mrt(Mrt::Unload) => output.done(client.request(Method::DELETE, "mrt", ())?),
            Command::Mrt(Mrt::Dump { file }) => mrt::dump(&client, &file).and_then(|()| output.done(&b"{}"[..])),
        }?;
        Ok(output.out.flush()?)
    }
}

impl Show {
    fn run(self, client: &Client, output: &mut Output) -> Result<()> {
        match self {
            Self::Te(show) => show.run(client, output),
            Self::Rpki => output.answer(client.get("rpki", ())?, services::caches),
            Self::Monitoring => output.answer(client.get("monitoring", ())?, services::monitoring),
            Self::Status => output.answer(client.get("status", ())?, render::status),
            Self::Neighbors { address: None } => output.answer(client.get("neighbors", ())?, render::neighbors),
            Self::Neighbors { address: Some(address) } => {
                output.answer(client.get("neighbors", [("address", address.to_string())])?, render::neighbors_in_full)
            }
            Self::Routes { target, neighbor, advertised, rejected, community } => {
                let (target, advertised) = (target.map(|it| it.to_string()), advertised.map(|it| it.to_string()));
                let mut body =
                    client.get("routes", RouteQuery { target, neighbor, advertised, rejected, community })?;
                if output.json {
                    Ok(std::io::copy(&mut body, &mut output.out).map(drop)?)
                } else {
                    render::routes(&mut output.out, body, rejected)
                }
            }
        }
    }
}

fn events(client: &Client, output: &mut Output) -> Result<()> {
    for line in client.get("events", ())?.lines() {
        let line = line.ok().context("the daemon has stopped")?;
        let Some(json) = line.strip_prefix("data: ") else { continue };
        match serde_json::from_str(json) {
            Ok(crate::events::Event { time, what }) if !output.json => {
                let time = std::time::UNIX_EPOCH + std::time::Duration::try_from_secs_f64(time)?;
                let what = crate::text::printable(&what.to_string());
                writeln!(output.out, "{} {what}", humantime::format_rfc3339_millis(time))
            }
            // One of a later daemon, too.
            _ => writeln!(output.out, "{json}"),
        }?;
        output.out.flush()?;
    }
    Ok(())
}

fn check(file: &ConfigFile, output: &mut Output) -> Result<()> {
    let neighbors = Config::load(&file.config)?.neighbors.len();
    Ok(match output.json {
        true => writeln!(output.out, "{}", serde_json::json!({ "valid": true, "neighbors": neighbors })),
        false => writeln!(output.out, "{} is valid", file.config.display()),
    }?)
}
