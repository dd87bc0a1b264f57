//! `weir init`: a commented configuration to start from.

use std::fs::OpenOptions;
use std::io::Write;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::Output;
use crate::config::Config;

/// What the templates have, and what stands for the operator's own.
const EXAMPLE_AS: u32 = 64512;
const EXAMPLE_ID: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

#[derive(Clone, Copy, clap::ValueEnum)]
enum Role {
    /// A router with transit sessions, which forwards packets itself
    Border,
    /// Advises on outbound traffic, beside border routers that stay as they are
    Controller,
    /// A route reflector that forwards nothing
    Reflector,
}

#[derive(clap::Args)]
pub(super) struct Args {
    role: Role,
    /// Your AS number
    #[arg(long, default_value_t = EXAMPLE_AS, value_parser = clap::value_parser!(u32).range(1..))]
    asn: u32,
    /// This machine's BGP identifier, usually its loopback address
    #[arg(long, value_name = "ADDRESS", default_value_t = EXAMPLE_ID)]
    router_id: Ipv4Addr,
    /// Write this file, which must not exist yet [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Args {
    pub(super) fn run(self, output: &mut Output) -> Result<()> {
        let text = self.text();
        Config::parse(self.config.as_deref().unwrap_or(Path::new("weir.toml")), &text)?;
        let Some(path) = &self.config else {
            let text = if output.json { format!("{}\n", serde_json::json!({ "config": text })) } else { text };
            return Ok(output.out.write_all(text.as_bytes())?);
        };
        ensure!(!path.exists(), "{} exists; remove it first, or name another file", path.display());
        let write = || {
            path.parent().map(std::fs::create_dir_all).transpose()?;
            OpenOptions::new().write(true).create_new(true).open(path)?.write_all(text.as_bytes())
        };
        write().with_context(|| format!("cannot write {}", path.display()))?;
        let shown = path.display();
        Ok(match output.json {
            true => writeln!(output.out, "{}", serde_json::json!({ "path": path })),
            false => {
                writeln!(output.out, "Wrote {shown}. Edit the lines marked EDIT, then run `weir check -c {shown}`.")
            }
        }?)
    }

    fn text(&self) -> String {
        let mut text = match self.role {
            Role::Border => include_str!("../../../../etc/transit-border.toml"),
            Role::Controller => include_str!("../../../../etc/controller.toml"),
            Role::Reflector => include_str!("../../../../etc/reflector.toml"),
        }
        .to_owned();
        if self.asn > u16::MAX.into() {
            // No standard community is in such an AS's name.
            text = text.replace("remove-community = \"64512:*\", ", "");
        }
        if nix::unistd::User::from_name("weir").is_ok_and(|user| user.is_some()) {
            text = text.replace("# user = ", "user = ");
        }
        text.replace(&EXAMPLE_AS.to_string(), &self.asn.to_string())
            .replace(&format!("router-id = \"{EXAMPLE_ID}\""), &format!("router-id = \"{}\"", self.router_id))
    }
}
