//! An edit of one API's table in config.toml, against an edit of its file.

use crate::edits::until_live;
use crate::report::{at_most, figure, heading, interleaved, millis};
use crate::support::{Protocol, sleep};
use crate::workload::{OWN_PREFIX, Shape, next_timeout};

const ROUNDS: usize = 41;

/// Each of the last `tables` APIs has a table with a selector. The one before the last has `seconds`.
fn config(shape: Shape, tables: usize, seconds: u64) -> String {
    let table = |number: usize| {
        let (name, path) = (format!("apis.\"{number:05}.yaml\""), Shape::path(shape.routes - 1));
        let keys = if number == shape.apis - 2 { format!("timeouts = {seconds}") } else { "retries = 0".into() };
        format!("[{name}]\nurls = [\"http://BACKEND\"]\n\n[{name}.operations.\"GET {path}\"]\n{keys}\n\n")
    };
    (shape.apis - tables..shape.apis).map(table).collect()
}

pub fn run() {
    let shape = Shape::of(1000, OWN_PREFIX);
    heading("An edit of one table in config.toml, with 1,000 APIs");
    for tables in [2, 1000] {
        let plan = shape.plan();
        plan.site.write("config.toml", &config(shape, tables, 1));
        let gateway = plan.start(Protocol::Delta);
        let (mut connection, mut seconds) = (gateway.connect(), [0; 2]);
        let targets = [shape, Shape { apis: shape.apis - 1, ..shape }].map(Shape::last_target);
        let times = interleaved(2, ROUNDS, |subject| {
            let seconds = next_timeout(&mut seconds[subject]);
            let text = gateway.site.fill(&config(shape, tables, seconds));
            sleep(fastrand::u64(60..120));
            millis(|| {
                match subject {
                    0 => shape.write(&gateway.site, shape.apis - 1, seconds),
                    _ => gateway.site.write_bytes("config.toml", text.as_bytes()),
                }
                until_live(&mut connection, &targets[subject], seconds);
            })
        });
        figure(&format!("{tables} tables: from a saved API file to live"), times[0], "ms");
        at_most(&format!("{tables} tables: from a saved config.toml to live"), times[1], "ms", 50.0);
    }
}
