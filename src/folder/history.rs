//! Where a store comes from, so that a backup is updated only from a store that has all it has.
//!
//! A *session* lasts from a writer's first put or delete to its close or crash. Sessions are
//! numbered, and each has a random id, because a copy of the store will use the same numbers. A
//! *line* is a run of sessions in one folder: a restored backup or a copy begins a new one.
//!
//! The history has room for the last few sessions. Of older ones it keeps only the line, and where
//! that ended. A backup has its source's history, which ends where the backup did.

use crate::error::Result;
use crate::sys;

const SESSIONS: usize = 11;
pub(super) const HISTORY_WORDS: usize = 1 + 3 * (1 + SESSIONS);

/// How far a session has come. Each type has its own measure, which grows with every write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Progress(pub(crate) u64);

impl Progress {
    /// The session ended in a close.
    const CLOSED: Self = Self(u64::MAX - 1);
    /// The session is under way, or ended in a crash that has not been recovered from.
    const OPEN: Self = Self(u64::MAX);
}

/// Number zero stands for no session: all that was written before histories were kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Session {
    number: u64,
    line: u32,
    id: u32,
    end: Progress,
}

impl Session {
    fn encode(self) -> [u64; 3] {
        [self.number, u64::from(self.line) << 32 | u64::from(self.id), self.end.0]
    }

    fn decode([number, ids, end]: [u64; 3]) -> Self {
        Self { number, line: (ids >> 32) as u32, id: ids as u32, end: Progress(end) }
    }
}

/// How a store stands to what a backup holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Descent {
    /// It has, or has since replaced, all of that.
    Descends,
    Diverged,
    /// The backup is empty, or was made in format 1.
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct History {
    /// Tells the folder of the last session from its copies. Zero in a backup.
    home: u64,
    /// In a backup whose update is unfinished: how far its source had come.
    ahead: Session,
    /// Oldest first. Each stands also for those between it and the one before, which had its line.
    sessions: [Session; SESSIONS],
}

impl History {
    pub(super) fn encode(&self) -> [u64; HISTORY_WORDS] {
        let mut words = [0; HISTORY_WORDS];
        words[0] = self.home;
        let sessions = [&self.ahead].into_iter().chain(&self.sessions);
        for (words, session) in words[1..].as_chunks_mut().0.iter_mut().zip(sessions) {
            *words = session.encode();
        }
        words
    }

    pub(super) fn decode(words: &[u64; HISTORY_WORDS]) -> Self {
        let session = |index: usize| Session::decode(words[1..].as_chunks().0[index]);
        Self {
            home: words[0],
            ahead: session(0),
            sessions: std::array::from_fn(|n| session(n + 1)),
        }
    }

    fn last(&self) -> Session {
        self.sessions[SESSIONS - 1]
    }

    /// Begins a session in the folder that `home`, which is not zero, stands for.
    pub(super) fn begin_session(&mut self, home: u64) -> Result<()> {
        let ([random], last) = (sys::random()?, self.last());
        let line = if home == self.home { last.line } else { (random >> 32) as u32 };
        // The newer half stays exact. Of the rest one goes that the next can stand for, or else
        // the oldest line is forgotten, and backups from then are refused.
        let is_spare = |at: &usize| self.sessions[*at].line == self.sessions[at + 1].line;
        let dropped = (0..SESSIONS / 2 + 1).find(is_spare).filter(|_| self.sessions[0].number > 0);
        self.sessions[dropped.unwrap_or(0)..].rotate_left(1);
        let number = last.number.saturating_add(1);
        self.sessions[SESSIONS - 1] =
            Session { number, line, id: random as u32, end: Progress::OPEN };
        (self.home, self.ahead) = (home, Session::default());
        Ok(())
    }

    pub(crate) fn is_open(&self) -> bool {
        self.last().end == Progress::OPEN
    }

    /// Says that the store has the last session's writes only up to `end`.
    pub(crate) fn cut_at(&mut self, end: Progress) {
        let last = &mut self.sessions[SESSIONS - 1];
        last.end = last.end.min(end);
    }

    pub(super) fn close(&mut self) {
        self.cut_at(Progress::CLOSED);
    }

    /// Whether both end in the same session.
    pub(super) fn is_in_step_with(&self, other: &Self) -> bool {
        self.last() == other.last()
    }

    pub(super) fn descent_from(&self, backup: &Self) -> Descent {
        let theirs = if backup.ahead.number > 0 { backup.ahead } else { backup.last() };
        match self.sessions.iter().find(|ours| ours.number >= theirs.number) {
            _ if theirs.number == 0 => Descent::Unknown,
            Some(ours) if ours.line != theirs.line => Descent::Diverged,
            Some(ours) if ours.number > theirs.number => Descent::Descends,
            Some(ours) if ours.id == theirs.id && ours.end >= theirs.end => Descent::Descends,
            _ => Descent::Diverged,
        }
    }

    /// For a backup that is about to be given some of what `source` has.
    pub(super) fn begin_update(&mut self, source: &Self) {
        self.ahead = source.last();
    }

    /// The history of a finished backup of this store.
    pub(super) fn for_backup(&self) -> Self {
        Self { home: 0, ..*self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(mut history: History, sessions: u64, home: u64) -> History {
        for _ in 0..sessions {
            history.begin_session(home).unwrap();
            history.close();
        }
        History::decode(&history.encode())
    }

    #[test]
    fn a_restored_backup_descends_from_earlier_ones_only_however_long_it_is_used() {
        let sunday = after(History::default(), 40, 1);
        let monday = after(sunday, 40, 1);
        let tuesday = after(monday, 1, 1);
        for sessions in [0, 1, 5, 1_000] {
            let restored = after(monday.for_backup(), sessions, 1);
            let descents = [sunday, monday, tuesday].map(|backup| restored.descent_from(&backup));
            assert_eq!(descents, [Descent::Descends, Descent::Descends, Descent::Diverged]);
        }
    }

    #[test]
    fn a_rollback_in_place_is_noticed_for_ten_sessions() {
        let monday = after(History::default(), 40, 1);
        let tuesday = after(monday, 1, 1);
        for sessions in 0..=11 {
            assert_eq!(after(monday, sessions, 1).descent_from(&tuesday), Descent::Diverged);
        }
    }

    #[test]
    fn a_backup_from_a_forgotten_line_is_refused() {
        let first = after(History::default(), 3, 1);
        let moved = |times| (0..times).fold(first, |history, home| after(history, 20, home + 2));
        assert_eq!(moved(5).descent_from(&first), Descent::Descends);
        assert_eq!(moved(20).descent_from(&first), Descent::Diverged);
    }

    #[test]
    fn an_unfinished_update_claims_nothing_as_a_source_and_all_as_a_destination() {
        let monday = after(History::default(), 1, 1);
        let (tuesday, mut unfinished) = (after(monday, 1, 1), monday.for_backup());
        unfinished.begin_update(&tuesday);
        assert_eq!(unfinished.descent_from(&tuesday), Descent::Diverged);
        assert_eq!(monday.descent_from(&unfinished), Descent::Diverged);
        assert_eq!(tuesday.descent_from(&unfinished), Descent::Descends);
    }
}
