//! `coldbridge schema`: the JSON Schema of a kind of file, for editors.

use crate::schemas;

#[derive(clap::Args)]
pub struct Args {
    /// The kind of file
    kind: Kind,
    /// Print it on one line
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    Site,
    Mapping,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let schema: serde_json::Value = serde_json::from_str(match args.kind {
        Kind::Site => schemas::SITE,
        Kind::Mapping => schemas::MAPPING,
    })?;
    super::print(if args.json { format!("{schema}\n") } else { format!("{schema:#}\n") })
}

#[cfg(test)]
mod tests {
    use schemars::generate::SchemaSettings;

    use crate::mapping::file::MappingFile;
    use crate::schemas::assert_current;
    use crate::site::file::SiteFile;

    #[test]
    fn each_kinds_schema_is_current() {
        // Editors' TOML plug-ins know draft 7 best.
        let generator = || SchemaSettings::draft07().into_generator();
        let site = generator().into_root_schema_for::<SiteFile>();
        assert_current("site.schema.json", site.as_value());
        let mapping = generator().into_root_schema_for::<MappingFile>();
        assert_current("mapping.schema.json", mapping.as_value());
    }
}
