//! `coldbridge check`: finds the mistakes in site files and mappings, without opening a port.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::{Usage, print, tell};
use crate::commission::columns;
use crate::input::{Document, FileError, text};
use crate::mapping::{BUILT_IN, Source};
use crate::site::Site;
use crate::site::load::{self, BusLoad, DeviceLoad};

#[derive(clap::Args)]
pub struct Args {
    /// Site files, mapping files, or the names of built-in mappings
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let (mut results, mut mistakes) = (Vec::new(), Vec::new());
    for file in &args.files {
        let name = file.display().to_string();
        match check(file) {
            Ok(Checked { summary, buses, warnings }) if args.json => {
                results.push(json!({ "file": name, "ok": true, "summary": summary, "buses": buses, "warnings": warnings }))
            }
            Ok(Checked { summary, buses, warnings }) => {
                print(format!("{name}: ok, {summary}\n{}", buses.iter().map(show_load).collect::<String>()))?;
                warnings.iter().for_each(|warning| tell(format!("warning: {warning}\n")));
            }
            Err(errors) => {
                let each =
                    |error: &FileError| json!({ "place": error.place, "message": error.message });
                let (first, all) = (&errors[0], errors.iter().map(each).collect::<Vec<_>>());
                results.push(json!({ "file": name, "ok": false, "place": first.place, "message": first.message, "mistakes": all }));
                mistakes.extend(errors.iter().map(FileError::to_string));
            }
        }
    }
    if args.json {
        print(format!("{}\n", json!(results)))?;
    }
    if mistakes.is_empty() { Ok(()) } else { Err(Usage(mistakes.join("\n")).into()) }
}

#[derive(Default)]
struct Checked {
    summary: String,
    buses: Vec<BusLoad>,
    warnings: Vec<String>,
}

fn show_load(bus: &BusLoad) -> String {
    let row = |device: &DeviceLoad| {
        let every = format!("read every {} s", (device.real_period * 100.0).round() / 100.0);
        [device.name.clone(), format!("{:3.0}%", 100.0 * device.share), every]
    };
    let rows: Vec<_> = bus.devices.iter().map(row).collect();
    format!(
        "  bus {}: expected load {:.0}%\n{}",
        bus.name,
        100.0 * bus.load,
        columns("    ", &rows)
    )
}

fn check(path: &Path) -> Result<Checked, Vec<FileError>> {
    if let Some((name, _)) = BUILT_IN.iter().find(|(name, _)| path == Path::new(name)) {
        let source = Source::find(name, Path::new(""))
            .map_err(|error| FileError::new(name, error.to_string()))?;
        return check_mapping(&source);
    }
    let text = text::read(path)?;
    let document = Document::parse(path.display().to_string(), &text)?;
    if ["protocol", "points", "title"].iter().any(|key| document.tree.get_ref().contains_key(*key))
        && !document.tree.get_ref().contains_key("devices")
    {
        return check_mapping(&Source::read(path)?);
    }
    let site = Site::load_or_list(path).map_err(|all| {
        let all = all.into_iter().flat_map(|error| with_the_rest_of_its_mapping(error, path));
        Vec::from_iter(
            indexmap::IndexMap::<_, _>::from_iter(all.map(|error| (error.to_string(), error)))
                .into_values(),
        )
    })?;
    let (mut checked, mut mistakes, mut idle) = (Vec::new(), Vec::new(), Vec::new());
    for device in &site.devices {
        if !checked.contains(&&*device.source) {
            // A site may rely on such a read as a keep-alive, so it only gets a warning.
            idle.extend(device.source.idle_reads(&device.adapter));
            mistakes.extend(check_mapping(&device.source).err().unwrap_or_default());
            checked.push(&*device.source);
        }
    }
    mistakes.retain(|mistake| !idle.contains(mistake));
    if !mistakes.is_empty() {
        return Err(mistakes);
    }
    let points: usize = site.devices.iter().map(|device| device.model.points.len()).sum();
    let summary = format!(
        "a site with {} on {}, {}",
        count(site.devices.len(), "device"),
        count(site.buses.len(), "bus"),
        count(points, "point")
    );
    let (buses, warnings) = load::estimate(&site);
    let idle = idle.iter().map(FileError::to_string).collect();
    Ok(Checked { summary, buses, warnings: [site.warnings, idle, warnings].concat() })
}

/// A site names only the first mistake of a mapping, which may have more.
fn with_the_rest_of_its_mapping(error: FileError, site: &Path) -> Vec<FileError> {
    let file = error.place.rsplit_once(':').map(|(file, _)| Path::new(file));
    let source = file.filter(|file| *file != site).and_then(|file| Source::read(file).ok());
    let all = source.and_then(|source| source.check(crate::sim::play).err());
    all.filter(|all| all.contains(&error)).unwrap_or(vec![error])
}

fn check_mapping(source: &Source) -> Result<Checked, Vec<FileError>> {
    let adapter = source.check(crate::sim::play)?;
    let (points, examples) =
        (count(adapter.model.points.len(), "point"), count(adapter.examples.len(), "example"));
    let summary = format!("a mapping with {points}, {examples} replayed");
    Ok(Checked { summary, ..Checked::default() })
}

fn count(number: usize, thing: &str) -> String {
    let plural = match (number, thing.ends_with('s')) {
        (1, _) => "",
        (_, true) => "es",
        (_, false) => "s",
    };
    format!("{number} {thing}{plural}")
}
