//! Which young trie takes writes, and which is frozen.

/// One of the two young tries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    A,
    B,
}

impl Side {
    pub(crate) const BOTH: [Self; 2] = [Self::A, Self::B];

    fn decode(bits: u64) -> Option<Self> {
        Self::BOTH.get((bits as usize % 4).wrapping_sub(1)).copied()
    }

    fn encode(side: Option<Self>) -> u64 {
        side.map_or(0, |side| side as u64 + 1)
    }
}

/// Two bits name the active side and two the frozen one. The rest count the changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lineup(pub(super) u64);

const ROLES: u64 = 0xf;

impl Lineup {
    /// No young trie is in use. Without a count, none has ever been.
    pub(crate) const OLD_ALONE: Self = Self(0);

    pub(crate) fn new(active: Option<Side>, frozen: Option<Side>) -> Self {
        Self(Side::encode(active) | Side::encode(frozen) << 2)
    }

    /// The side that takes writes. Without one they go to the old trie.
    pub(crate) fn active(self) -> Option<Side> {
        Side::decode(self.0)
    }

    /// The side that is being swept.
    pub(crate) fn frozen(self) -> Option<Side> {
        Side::decode(self.0 >> 2)
    }

    /// The newer first.
    pub(crate) fn sides(self) -> impl Iterator<Item = Side> {
        self.active().into_iter().chain(self.frozen())
    }

    /// A side that is not in use, unless both are.
    pub(crate) fn spare(self) -> Side {
        if self.sides().next() == Some(Side::A) { Side::B } else { Side::A }
    }

    #[inline(always)]
    pub(crate) fn has_young(self) -> bool {
        self.0 & ROLES != 0
    }

    /// The lineup without its count, as the header keeps it.
    pub(crate) fn roles(self) -> u8 {
        (self.0 & ROLES) as u8
    }

    pub(crate) fn from_roles(roles: u8) -> Option<Self> {
        let lineup = Self::new(Side::decode(roles.into()), Side::decode(u64::from(roles) >> 2));
        (lineup.roles() == roles && (roles == 0 || lineup.active() != lineup.frozen()))
            .then_some(lineup)
    }

    pub(super) fn after(self, last: Self) -> Self {
        Self((last.0 | ROLES).wrapping_add(1) | self.0 & ROLES)
    }

    /// Eight times the same byte, so that damage shows.
    pub(super) fn encode(self) -> u64 {
        u64::from_le_bytes([self.roles(); 8])
    }

    pub(super) fn decode(word: u64) -> Option<Self> {
        Self::from_roles(word as u8).filter(|lineup| lineup.encode() == word)
    }
}
