//! `weir manual`: one manual page for all commands, made from their help.

use std::io::{self, Write};

use clap::Command;
use clap_mangen::Man;

const CLOSING: &str = ".SH FILES\n\
    .TP\n/etc/weir/weir.toml\nThe configuration. \\fBweir init\\fR writes one.\n\
    .TP\n/run/weir/weir.sock\nThe API, for the daemon's user and group.\n\
    .TP\n/var/lib/weir\nState that outlives a restart.\n\
    .SH SIGNALS\nSIGHUP reloads. SIGTERM stops, and removes Weir's routes. SIGUSR1 stops for a restart, and leaves them.\n\
    .SH \"EXIT STATUS\"\n0 for success, 1 for failure, 2 for wrong usage.\n\
    .SH \"SEE ALSO\"\nThe manual in /usr/share/doc/weir.\n";

pub(super) fn write(out: &mut dyn Write, command: Command) -> io::Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let page = Man::new(command.clone()).section("8");
    [Man::render_title, Man::render_name_section, Man::render_synopsis_section, Man::render_options_section]
        .iter()
        .try_for_each(|render| render(&page, out))?;
    writeln!(out, ".SH COMMANDS")?;
    commands(out, &command)?;
    out.write_all(CLOSING.as_bytes())
}

fn roff(text: impl ToString) -> String {
    format!("\\&{}", text.to_string().replace('\\', "\\e").replace('-', "\\-"))
}

fn commands(out: &mut dyn Write, parent: &Command) -> io::Result<()> {
    for command in parent.get_subcommands() {
        if !command.has_subcommands() {
            let usage = command.clone().render_usage().to_string();
            writeln!(out, ".TP\n.B {}", roff(usage.trim_start_matches("Usage: ").replace(" [OPTIONS]", "")))?;
            command.get_about().into_iter().try_for_each(|about| writeln!(out, "{}.", roff(about)))?;
            for argument in command.get_arguments().filter(|it| !it.is_global_set() && it.get_id() != "help") {
                let Some(help) = argument.get_help() else { continue };
                writeln!(out, ".RS\n.TP\n.B {}\n{}\n.RE", roff(argument), roff(help))?;
            }
        }
        commands(out, command)?;
    }
    Ok(())
}
