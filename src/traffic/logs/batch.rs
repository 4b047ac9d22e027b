//! Records on their way from the thread that parses lines to the one that finds their routes.

use super::record::Record;

const MOST_RECORDS: usize = 2000;
const MOST_TEXT: usize = 256 << 10;

#[derive(Default)]
pub struct Batch {
    /// Each record has its strings emptied, and comes with their lengths.
    records: Vec<(Record<'static>, [usize; 5])>,
    /// The strings of all records, in order, so that a record needs no allocation.
    texts: String,
}

impl Batch {
    pub fn push(&mut self, record: &Record<'_>) {
        let lengths = [record.method, record.target, record.host, record.environment, record.backend].map(|text| {
            self.texts.push_str(text);
            text.len()
        });
        let bare = Record { method: "", target: "", host: "", environment: "", backend: "", ..*record };
        self.records.push((bare, lengths));
    }

    pub fn is_full(&self) -> bool {
        self.records.len() >= MOST_RECORDS || self.texts.len() >= MOST_TEXT
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let mut rest = &*self.texts;
        self.records.iter().map(move |(bare, lengths)| {
            let [method, target, host, environment, backend] = lengths.map(|length| {
                let text;
                (text, rest) = rest.split_at(length);
                text
            });
            Record { method, target, host, environment, backend, ..*bare }
        })
    }
}
