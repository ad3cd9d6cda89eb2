//! A batch in segments of its own, which `CURRENT` does not name yet.

use super::catalog::Catalog;
use super::changes::{Changes, SegmentWriter};
use super::files::Drafts;
use super::manifest::SegmentId;
use super::symbols::Symbols;
use super::table::{OnDamage, Row, Table};
use super::usage::Usage;
use crate::error::Result;
use crate::folder::Folder;

pub(super) struct Spill<'a> {
    /// Writes the last of `segments`.
    last: Option<SegmentWriter>,
    pub(super) segments: Vec<(SegmentId, Usage)>,
    pub(super) drafts: Drafts<'a>,
}

impl<'a> Spill<'a> {
    pub(super) fn new(drafts: Drafts<'a>) -> Self {
        Self { last: None, segments: Vec::new(), drafts }
    }

    /// Adds `changes`, in a new segment if the last would pass `size`.
    pub(super) fn append(
        &mut self,
        catalog: &Catalog,
        changes: &Changes,
        symbols: Option<&Symbols>,
        size: u64,
    ) -> Result<()> {
        if self.last.as_ref().is_some_and(|it| it.appender.is_full_for(changes.len(), size)) {
            self.seal_last()?;
        }
        let last = match &mut self.last {
            Some(last) => last,
            none => {
                let id = catalog.new_segment(true)?;
                let appender = self.drafts.create(id.name(), id.identity)?;
                self.segments.push((id, Usage::default()));
                none.insert(SegmentWriter::new(id.number, appender))
            }
        };
        last.append(changes, symbols)?;
        if let Some((_, usage)) = self.segments.last_mut() {
            usage.add_written(Row::all(changes.rows()));
        }
        Ok(())
    }

    fn seal_last(&mut self) -> Result<()> {
        if let Some(last) = &mut self.last {
            last.seal(0)?;
        }
        self.last = None;
        Ok(())
    }

    /// Makes all segments durable, and gives their tables.
    pub(super) fn finish(&mut self, folder: &Folder) -> Result<Vec<Table>> {
        self.seal_last()?;
        folder.dir().sync()?;
        self.segments.iter().map(|(id, _)| Table::open(folder, id.name(), OnDamage::Fail)).collect()
    }
}
