//! `coldbridge map`: the register map or the BACnet objects, for whoever sets up the other end.

use std::path::PathBuf;

use super::Usage;
use crate::sides::bacnet::{self, ede};
use crate::sides::modbus::{self, listing};
use crate::site::Site;

#[derive(clap::Args)]
pub struct Args {
    /// The site file
    site: PathBuf,
    /// How the map is printed
    #[arg(long, default_value = "table")]
    format: Format,
    /// The same as `--format json`
    #[arg(long, conflicts_with = "format")]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    /// For Excel
    Csv,
    Json,
    /// The BACnet objects, for a building system's offline engineering
    Ede,
    /// The state texts that go with `ede`
    EdeStates,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let site = Site::load(&args.site)?;
    let registers = |write: listing::Writer| {
        super::stream(|out| write(site.sides.of::<modbus::Side>(), &site.models(), out))
    };
    let objects = |write: ede::Render| {
        let settings = site.sides.of::<bacnet::Side>().ok_or_else(|| {
            let file = args.site.display();
            Usage(format!("{file}: an EDE file needs the instance numbers; add a [bacnet] table"))
        })?;
        super::stream(|out| write(settings, &site.models(), out))
    };
    match if args.json { Format::Json } else { args.format } {
        Format::Table => registers(listing::table),
        Format::Csv => registers(listing::csv),
        Format::Json => registers(listing::json),
        Format::Ede => objects(ede::objects),
        Format::EdeStates => objects(ede::state_texts),
    }
}
