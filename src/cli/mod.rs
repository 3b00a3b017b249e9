//! The command line, one file a subcommand.

mod arguments;
mod check;
mod completions;
mod decode;
mod demo;
mod health;
mod held;
mod import;
mod init;
mod logging;
mod manual;
mod map;
mod mappings;
mod read;
mod run;
mod scan;
mod schema;
mod signals;
mod simulate;
mod supervisor;
mod trace;
mod write;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use crate::input::FileError;
use crate::mapping::LoadError;

/// Bridges cooling plant's serial protocols to Modbus, BACnet/IP, MQTT and HTTP.
#[derive(Parser)]
#[command(name = "coldbridge", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::Args,
}

#[derive(Subcommand)]
enum Command {
    /// Run a bridge with five simulated devices and its own broker
    Demo(demo::Args),
    /// Write a commented site file, with the serial ports that are found
    Init(init::Args),
    /// Run the bridge for a site
    Run(run::Args),
    /// Check site files and mappings, and replay the mappings' examples
    Check(check::Args),
    /// Print the register map of a site, or its BACnet objects
    Map(map::Args),
    /// List the built-in mappings, or print one
    Mappings(mappings::Args),
    /// Find the devices on a bus with harmless reads, and print a site file for them
    Scan(scan::Args),
    /// Read one device, once or as it changes
    Read(read::Args),
    /// Write to one device, and confirm it
    Write(write::Args),
    /// Explain frames field by field, or guess an unknown protocol's checksum and length field
    Decode(decode::Args),
    /// Print a Modbus mapping from a point list in CSV or xlsx
    Import(import::Args),
    /// Play a mapping as a device, on a pseudo-terminal or a TCP port
    Simulate(simulate::Args),
    /// Ask a running bridge whether it is healthy, and exit with 0 or 1
    Health(health::Args),
    /// Print the JSON Schema of site or mapping files, for editors
    Schema(schema::Args),
    /// Print a shell's completion script
    Completions(completions::Args),
    /// Print the man page
    #[command(hide = true)]
    Manual,
}

/// A mistake in the arguments. Like one in a file, it ends the program with 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// Runs the program with the process's arguments.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    cli.logging.start(match cli.command {
        Command::Run(_) => LevelFilter::INFO,
        // These say themselves what the bus would warn of.
        Command::Read(_) | Command::Write(_) | Command::Scan(_) => LevelFilter::ERROR,
        _ => LevelFilter::WARN,
    });
    crate::task::exit_on_panic();
    let result = match cli.command {
        Command::Demo(args) => block_on(demo::run(args)),
        Command::Run(args) => block_on(run::run(args)),
        Command::Check(args) => check::run(&args),
        Command::Map(args) => map::run(&args),
        Command::Health(args) => health::run(&args),
        Command::Import(args) => import::run(args),
        Command::Init(args) => init::run(&args),
        Command::Mappings(args) => mappings::run(&args),
        Command::Scan(args) => block_on(scan::run(args)),
        Command::Read(args) => block_on(read::run(args)),
        Command::Write(args) => block_on(write::run(args)),
        Command::Decode(args) => decode::run(&args),
        Command::Schema(args) => schema::run(&args),
        Command::Completions(args) => completions::run(&args),
        Command::Manual => manual::run(),
        Command::Simulate(args) => block_on(simulate::run(args)),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    cli.logging.report(&error);
    let bad_input = error.is::<FileError>() || error.is::<LoadError>() || error.is::<Usage>();
    ExitCode::from(if bad_input { 2 } else { 1 })
}

/// One thread does all the work; only disks and name look-ups get others.
fn block_on(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(8)
        .build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}

/// Writes a result to standard output.
fn print(result: impl AsRef<[u8]>) -> anyhow::Result<()> {
    stream(|out| out.write_all(result.as_ref()))
}

/// Writes a result as it is made. A reader that has had enough, like `head`, is no error.
fn stream(write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) -> anyhow::Result<()> {
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => std::process::exit(0),
        other => Ok(other?),
    }
}

/// Writes what is no result to standard error, which may be closed.
fn tell(text: impl AsRef<[u8]>) {
    let _ = std::io::stderr().write_all(text.as_ref());
}
