//! `hourgate routes`.

use super::Selection;
use crate::app::cli::flags::Format;
use crate::app::cli::{Answer, output};
use crate::model::{Api, routes_of};
use crate::report::route::{record, table};

/// List every route with its timeouts and other settings
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate routes
  hourgate routes --env staging --format json")]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    /// The form of the result
    #[arg(long, default_value = "text")]
    format: Format,
}

pub fn run(args: Args) -> Answer {
    let loaded = args.selection.load()?;
    let is_fine = loaded.report_errors();
    let apis: Vec<&Api> = loaded.view.iter().flat_map(|view| view.apis()).map(|api| &**api).collect();
    match args.format {
        Format::Json => {
            let records = routes_of(apis.into_iter()).map(|(api, route)| record::listed(api, route));
            output::json(&records.collect::<Vec<_>>())?;
        }
        Format::Text => {
            let tables: Vec<String> =
                apis.iter().filter(|api| !api.routes.is_empty()).map(|api| table::text(api)).collect();
            if tables.is_empty() && is_fine {
                output::remark(table::NO_ROUTES);
            }
            output::styled(&tables.join("\n"))?;
        }
    }
    Ok(is_fine)
}
