//! Writing damaged segments again, with an empty frame in the place of each lost record, so that
//! all others keep their numbers. Where the first segments are lost, the log starts after them.

use super::start::Start;
use crate::error::Result;
use crate::folder::{FileName, Folder, Role};
use crate::report::{Recovery, Report};
use crate::segment::{Appender, Found, Position, Record, Segment};

pub(super) fn mend_segments(folder: &Folder, mut start: Start) -> Result<Recovery> {
    let (mut recovery, mut report) = (Recovery::default(), Report::default());
    let mut numbers = folder.numbers(Role::Segment)?;
    numbers.retain(|number| *number >= start.segment);
    // No crash or damage makes a gap this wide: such a name is a stray one. But without the header
    // nothing says how many segments were trimmed.
    let lowest = numbers.first().copied().filter(|_| folder.state().segment == 0);
    let reach = lowest.unwrap_or(start.segment).saturating_add(numbers.len() as u64 + 10_000);
    numbers.retain(|number| *number < reach);
    let last = numbers.last().copied().unwrap_or(start.segment - 1);
    let from = numbers.first().copied().unwrap_or(start.segment);
    if from > start.segment {
        report.add(folder.missing(Role::Segment.file(start.segment)))?;
    }
    if folder.state().segment > last {
        report.add(folder.missing(Role::Segment.file(last + 1)))?;
    }

    // A segment's first number is in its mark, or follows from the sealed one before it. Where it
    // is not known, the segment's records are lost, as they could be given wrong numbers.
    let (mut firsts, mut follows) =
        (Vec::new(), start.segment_first.filter(|_| from == start.segment));
    for name in (from..=last).map(|number| Role::Segment.file(number)) {
        let mark = Segment::open_for_repair(folder, name, &mut report)?
            .filter(|it| it.has_mark)
            .map(|it| it.mark);
        firsts.push(mark.map(|mark| mark.first).or(follows));
        let end = mark.filter(|mark| mark.sealed).map(|mark| mark.end_number());
        // After a segment that ends before the log's start, the numbers may have jumped.
        follows = end.filter(|end| *end >= start.first);
    }
    let earliest = firsts.iter().find_map(|first| *first);
    let unknown = earliest.unwrap_or(0).saturating_sub(start.first);
    (recovery.lost, start.first) = (unknown, start.first + unknown);
    let trimmed = firsts.iter().rposition(|first| first.is_some_and(|first| first <= start.first));
    start.segment = from + trimmed.unwrap_or(0) as u64;
    start.segment_first = trimmed.map_or(Some(start.first), |index| firsts[index]);

    let mut kept = 0;
    for (index, first) in firsts.iter().enumerate().skip(trimmed.unwrap_or(0)) {
        let name = Role::Segment.file(from + index as u64);
        let end = firsts[index + 1..].iter().find_map(|first| *first);
        let Some(first) = first.or(end) else {
            folder.remove(name)?;
            continue;
        };
        let count = end.map(|end| end.saturating_sub(first).min(u32::MAX.into()) as u32);
        mend(folder, name, first, count, start.first, &mut recovery, &mut report)?;
        kept = name.number;
    }
    folder.dir().sync()?;
    folder.save(|state| {
        (state.clean, state.segment) = (false, kept);
        start.put_in(state);
    })?;
    recovery.problems.append(&mut report.problems);
    Ok(recovery)
}

/// Makes `name` a sound segment of `count` records, or without a count, of as many as it had. Those
/// below `trimmed` are no loss.
fn mend(
    folder: &Folder,
    name: FileName,
    first: u64,
    count: Option<u32>,
    trimmed: u64,
    recovery: &mut Recovery,
    report: &mut Report,
) -> Result<()> {
    let old = Segment::open_for_repair(folder, name, &mut Report::default())?;
    let (mut end, mut wanted) = (Position::START, count.unwrap_or(0));
    if let Some(segment) = &old {
        end = segment.tail(recovery).end;
        wanted = count.unwrap_or(end.count.max(segment.mark.synced.count));
        let sound = segment.check(end, report, |_, _| Ok(()))?;
        let ends_well = segment.has_mark && (segment.mark.sealed || count.is_none());
        if ends_well && sound == u64::from(wanted) && end.count == wanted {
            return Ok(());
        }
    }

    let temp = folder.dir().create_temp(&name.to_string())?;
    let mut appender = Appender::draft(temp, folder, name, first)?;
    let frames = old.iter().flat_map(|segment| segment.frames(Position::START, end));
    let mut sound = frames
        .filter_map(
            |found| if let Found::Frame(head, bytes) = found { Some((head, bytes)) } else { None },
        )
        .peekable();
    let mut records = (0..wanted).map(|ordinal| {
        let frame = sound.next_if(|(head, _)| head.ordinal == ordinal);
        recovery.lost += u64::from(frame.is_none() && first + u64::from(ordinal) >= trimmed);
        Record::or_lost(frame.filter(|(head, _)| !head.is_lost()).map(|(_, bytes)| bytes))
    });
    while appender.end().count < wanted {
        appender.append(&records.by_ref().take(1024).collect::<Vec<_>>())?;
    }
    appender.seal(false)?;
    drop((appender, old));
    folder.dir().install(&name.to_string())
}
