// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The man page and the shells' completions.

use std::io::{self, Write};

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::args::Cli;

/// One page for the daemon and all its subcommands.
pub fn write_page(out: &mut impl Write) -> io::Result<()> {
    let page = Man::new(Cli::command());
    for section in [
        Man::render_title,
        Man::render_name_section,
        Man::render_synopsis_section,
        Man::render_description_section,
        Man::render_options_section,
    ] {
        section(&page, out)?;
    }
    writeln!(out, ".SH COMMANDS")?;
    write_subcommands(&Cli::command(), out)?;
    out.write_all(include_bytes!("manual.roff"))
}

fn write_subcommands(parent: &Command, out: &mut impl Write) -> io::Result<()> {
    for command in parent.get_subcommands() {
        let path = parent.get_bin_name().unwrap_or(parent.get_name());
        let name = format!("{path} {}", command.get_name());
        let mut command = command.clone().bin_name(&name).disable_help_flag(true);
        if command.has_subcommands() {
            write_subcommands(&command, out)?;
            continue;
        }
        let usage = command.render_usage().to_string();
        let about = format!("{}.", command.get_about().unwrap_or_default());
        let heading = usage.trim_start_matches("Usage: ");
        out.write_all(
            Roff::new().control("SS", [heading]).text([roman(about)]).to_roff().as_bytes(),
        )?;
        let mut options = Vec::new();
        Man::new(command).render_options_section(&mut options)?;
        let options = String::from_utf8_lossy(&options);
        out.write_all(options.split_once(".SH OPTIONS\n").unwrap_or_default().1.as_bytes())?;
    }
    Ok(())
}

pub fn write_completions(shell: Shell, out: &mut impl Write) -> io::Result<()> {
    // The generator panics if it cannot write.
    let mut text = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "vhost-binder", &mut text);
    // For bash it spells the hyphen in the program's name in two ways, so no subcommand matches.
    let text = String::from_utf8_lossy(&text).replace("vhost__subcmd__binder", "vhost__binder");
    out.write_all(text.as_bytes())
}
