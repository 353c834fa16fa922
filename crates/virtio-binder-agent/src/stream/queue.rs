// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A stretch of a stream, in the pieces in which it travels. Its *units* are bytes, or the packets
//! of a socket that has those.

use std::collections::VecDeque;

use rustix::pipe::PIPE_BUF;
use virtio_binder_protocol::agent::DATA_OVERHEAD;

pub struct Queue {
    pieces: VecDeque<Vec<u8>>,
    has_packets: bool,
    bytes: usize,
}

/// What a piece of this length counts against a link's allowance.
pub fn cost(length: usize) -> usize {
    length + DATA_OVERHEAD as usize
}

impl Queue {
    pub fn new(has_packets: bool) -> Self {
        Self { pieces: VecDeque::new(), has_packets, bytes: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub fn units(&self) -> u64 {
        (if self.has_packets { self.pieces.len() } else { self.bytes }) as u64
    }

    /// How many units a piece of this length has.
    pub fn units_in(&self, length: usize) -> u64 {
        if self.has_packets { 1 } else { length as u64 }
    }

    pub fn cost(&self) -> usize {
        self.bytes + self.pieces.len() * cost(0)
    }

    pub fn front(&self) -> Option<&[u8]> {
        self.pieces.front().map(Vec::as_slice)
    }

    pub fn push(&mut self, piece: Vec<u8>) {
        self.bytes += piece.len();
        self.pieces.push_back(piece);
    }

    /// Like [`Self::push`], but joins small pieces of a byte stream for as long as a pipe writes the
    /// result at once. Returns the cost that this has saved.
    pub fn append(&mut self, piece: &[u8]) -> usize {
        match self.pieces.back_mut() {
            Some(last) if !self.has_packets && last.len() + piece.len() <= PIPE_BUF => {
                last.extend_from_slice(piece);
                self.bytes += piece.len();
                cost(0)
            }
            _ => {
                self.push(piece.into());
                0
            }
        }
    }

    pub fn pop(&mut self) -> Option<Vec<u8>> {
        self.pieces.pop_front().inspect(|piece| self.bytes -= piece.len())
    }

    /// Takes so many units off the front, or as many as there are.
    pub fn take(&mut self, mut units: u64) -> Self {
        let mut taken = Self::new(self.has_packets);
        while units > 0
            && let Some(mut piece) = self.pop()
        {
            if let Ok(length) = usize::try_from(units)
                && self.units_in(piece.len()) > units
            {
                self.bytes += piece.len() - length;
                self.pieces.push_front(piece.split_off(length));
            }
            units -= self.units_in(piece.len());
            taken.push(piece);
        }
        taken
    }

    /// How many units have to go from the front, so that `later` begins with the rest. For bytes the
    /// answer may be more than is needed, since a search could be made to take very long.
    pub fn gone_in(&mut self, later: &mut Self) -> u64 {
        let (old, new) = (&*self.pieces.make_contiguous(), &*later.pieces.make_contiguous());
        if self.has_packets {
            return (0..old.len()).take_while(|&gone| !new.starts_with(&old[gone..])).count()
                as u64;
        }
        (match (old.concat(), new.concat()) {
            (old, new) if new.starts_with(&old) => 0,
            (old, new) if old.ends_with(&new) => old.len() - new.len(),
            (old, _) => old.len(),
        }) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn queue(has_packets: bool, pieces: &[&str]) -> Queue {
        let mut queue = Queue::new(has_packets);
        pieces.iter().for_each(|piece| queue.push(piece.as_bytes().into()));
        queue
    }

    #[test]
    fn bytes_are_taken_from_within_a_piece_and_packets_are_not() {
        let (mut bytes, mut packets) =
            (queue(false, &["ab", "cde"]), queue(true, &["", "ab", "c"]));
        assert_eq!((bytes.take(3).units(), bytes.front()), (3, Some(&b"de"[..])));
        assert_eq!((packets.take(2).units(), packets.front()), (2, Some(&b"c"[..])));
        assert_eq!((bytes.take(9).units(), bytes.cost()), (2, 0));
    }

    #[test]
    fn small_pieces_are_joined_up_to_an_atomic_write_and_packets_are_not() {
        for (has_packets, pieces) in [(false, 2), (true, 2000)] {
            let mut queue = Queue::new(has_packets);
            let saved: usize = (0..2000).map(|_| queue.append(b"abc")).sum();
            assert_eq!((queue.pieces.len(), queue.cost() + saved), (pieces, 2000 * cost(3)));
            assert!(queue.pieces.iter().all(|it| it.len() <= PIPE_BUF && it.len() % 3 == 0));
        }
    }

    #[test]
    fn what_is_left_after_the_gone_units_begins_the_later_queue() {
        let gone = |has_packets, old: &[&str], new: &[&str]| {
            queue(has_packets, old).gone_in(&mut queue(has_packets, new))
        };
        assert_eq!(gone(false, &["ab", "c"], &["a", "bcd"]), 0);
        assert_eq!(gone(false, &["abc"], &["c"]), 2);
        assert_eq!(gone(false, &["abc"], &["cd"]), 3);
        assert_eq!(gone(true, &["a", "", "b"], &["", "b", "c"]), 1);
        assert_eq!(gone(true, &["a", "b"], &["ab"]), 2);
    }
}
