//! A comparison for a terminal, with a line for each route.

use super::Comparison;
use crate::base::text::printable;
use crate::report::diff::changes::{Kind, RouteChange};
use crate::report::terminal::{BAD, GOOD, NOTABLE, QUIET};
use crate::report::traffic::effect::{self, Effect};

pub fn render(comparison: &Comparison<'_>) -> String {
    if comparison.is_empty() {
        return "No change in effect.\n".into();
    }
    let broken =
        comparison.broken.iter().map(|file| format!("{BAD}!{BAD:#} {} {}\n", printable(&file.file), file.outcome()));
    let gateway = comparison.gateway.iter().map(|difference| format!("{NOTABLE}~{NOTABLE:#} gateway: {difference}\n"));
    let routes = comparison.routes_with_effects().into_iter().map(|(route, effect)| lines(route, effect));
    let totals = effect::totals(comparison.effects.as_deref().unwrap_or_default(), printable);
    broken.chain(gateway).chain(routes).collect::<String>() + "\n" + &comparison.counts() + &totals
}

fn lines(route: &RouteChange<'_>, effect: Option<&Effect<'_>>) -> String {
    let (style, mark) = match route.kind {
        Kind::Added => (GOOD, '+'),
        Kind::Removed => (BAD, '-'),
        Kind::Changed => (NOTABLE, '~'),
    };
    let style = if route.opens { BAD } else { style };
    let traffic = effect.and_then(|effect| {
        let style = if effect.lost() > 0 { BAD } else { QUIET };
        Some(format!("    {style}{}{style:#}\n", effect.text()?))
    });
    format!("{style}{mark}{style:#} {route}\n{}", traffic.unwrap_or_default())
}
