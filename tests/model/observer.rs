//! Reads a store in every way, and has the model check each answer. Any error fails the test, as
//! nothing here damages a store.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::path::Path;

use fastrand::Rng;
use lanetrie::{Options, Store};

use crate::model::{Answer, Model, Window, address};
use crate::progress::Progress;
use crate::script::{Key, STEPS, STREAMS, Script};
use crate::subject::{Address, Subject};

pub fn open_reader<S: Subject>(dir: &Path) -> S {
    S::open(dir, Options::new().read_only(true)).unwrap()
}

pub struct Observer<'a, S> {
    script: &'a Script,
    model: Model<'a>,
    progress: [Progress; STREAMS],
    /// The known addresses of each stream's keys, and the way back from them.
    addresses: [Vec<Address>; STREAMS],
    keys: HashMap<Address, Key>,
    rng: Rng,
    subject: PhantomData<fn(S)>,
}

impl<'a, S: Subject> Observer<'a, S> {
    pub fn new(script: &'a Script, root: &Path, rng: Rng) -> Self {
        Self {
            script,
            model: Model::new(script, S::RULES),
            progress: std::array::from_fn(|stream| Progress::open(root, stream)),
            addresses: Default::default(),
            keys: HashMap::new(),
            rng,
            subject: PhantomData,
        }
    }

    /// Makes one check, mostly a quick one, while writes may be under way.
    pub fn check_something(&mut self, store: &S, backup: &Path) {
        match self.rng.u32(..300) {
            0 => self.check_backup(store, backup),
            1 => self.check_verify(store),
            2 => self.check_iter(store),
            3 => self.check_list(store),
            4..6 => self.check_snapshot(store),
            6..20 => self.check_next_id(store),
            20..100 => self.check_len(store),
            _ => self.check_step(store),
        }
    }

    /// Checks everything while nobody writes, when the store must equal the model's map.
    pub fn check_at_rest(&mut self, store: &S) {
        self.check_len(store);
        self.check_next_id(store);
        self.check_iter(store);
        self.check_list(store);
        self.check_snapshot(store);
        for stream in 0..STREAMS {
            for number in 0..self.addresses[stream].len() {
                self.check_key(store, Key { stream, number });
            }
        }
        let report = store.store().verify().unwrap();
        assert!(
            report.is_ok() && report.checked + store.trimmed() == store.len(),
            "verify: {report}"
        );
    }

    /// Makes a call, and notes what the writers did around it.
    fn during<T>(&self, call: impl FnOnce() -> T) -> (T, Window) {
        let acknowledged = self.progress.each_ref().map(Progress::acknowledged);
        let result = call();
        (result, Window { acknowledged, begun: self.progress.each_ref().map(Progress::begun) })
    }

    fn learn_addresses(&mut self, stream: usize) {
        let (progress, addresses) = (&mut self.progress[stream], &mut self.addresses[stream]);
        progress.read_ids();
        for number in addresses.len()..self.script.streams[stream].keys_after(STEPS) {
            let key = Key { stream, number };
            let Some(address) = address::<S>(self.script, progress, key) else { break };
            if let Some(other) = self.keys.insert(address.clone(), key) {
                panic!("the id {address:?} was given to both {other:?} and {key:?}");
            }
            addresses.push(address);
        }
    }

    /// Reads the keys of one step, mostly of one that is being taken or has just been.
    fn check_step(&mut self, store: &S) {
        let first = self.rng.usize(..STREAMS);
        let mut streams = (first..first + STREAMS).map(|stream| stream % STREAMS);
        let stream = streams.find(|stream| self.progress[*stream].is_in_step()).unwrap_or(first);
        let now = self.progress[stream].acknowledged();
        let step = match self.rng.u8(..4) {
            0 => self.rng.usize(..=now),
            1 => now.saturating_sub(1),
            _ => now,
        };
        self.learn_addresses(stream);
        let changes = &self.script.streams[stream].steps[step.min(STEPS - 1)].changes;
        // A part of a batch shows as a new key that is followed by an old one.
        for _ in 0..(2 * changes.len()).min(12) {
            let key = changes[self.rng.usize(..changes.len())].key;
            self.check_key(store, key);
        }
    }

    fn check_key(&mut self, store: &S, key: Key) {
        let Some(address) = self.addresses[key.stream].get(key.number) else { return };
        if self.rng.u8(..4) == 0 {
            let (found, window) = self.during(|| store.contains(address).unwrap());
            let answer = if found { Answer::Present } else { Answer::Absent };
            self.model.check("contains", &window, &[(key, answer)]);
        } else {
            let (value, window) = self.during(|| store.get(address).unwrap());
            let answer = value.as_deref().map_or(Answer::Absent, Answer::Bytes);
            self.model.check("get", &window, &[(key, answer)]);
        }
    }

    fn check_len(&self, store: &S) {
        let (len, window) = self.during(|| store.len());
        self.model.check_len(&window, len);
    }

    fn check_next_id(&self, store: &S) {
        if let (Some(next_id), window) = self.during(|| store.next_id().unwrap()) {
            self.model.check_next_id("next_id", &window, next_id);
        }
    }

    fn check_verify(&self, store: &S) {
        let report = store.store().verify().unwrap();
        assert!(report.is_ok(), "verify: {report}");
    }

    fn check_iter(&mut self, store: &S) {
        let (pairs, window) = self.during(|| store.iter().unwrap());
        let answers = self.answers_of("iter", &window, &pairs);
        self.model.check("iter", &window, &answers);
    }

    fn check_snapshot(&mut self, store: &S) {
        if let (Some(pairs), window) = self.during(|| store.snapshot().unwrap()) {
            let answers = self.answers_of("a snapshot", &window, &pairs);
            self.model.check("a snapshot", &window, &answers);
            self.model.check_one_moment("a snapshot", &window, &answers);
        }
    }

    /// What a scan that gave `pairs` says of each key.
    fn answers_of<'p>(
        &mut self,
        call: &str,
        window: &Window,
        pairs: &'p [(Address, Vec<u8>)],
    ) -> Vec<(Key, Answer<'p>)> {
        for stream in 0..STREAMS {
            self.learn_addresses(stream);
        }
        let mut answers = Vec::new();
        for (address, value) in pairs {
            let answer = Answer::Bytes(value);
            let Some(key) = Key::of_value(value) else { panic!("{call} invented {answer}") };
            if let Some(known) = self.addresses[key.stream].get(key.number) {
                assert_eq!(address, known, "{call} gave a value of {key:?} at another address");
            }
            answers.push((key, answer));
        }
        self.model.complete(call, window, &mut answers);
        answers
    }

    fn check_list(&mut self, store: &S) {
        let (listed, window) = self.during(|| store.list().unwrap());
        for stream in 0..STREAMS {
            self.learn_addresses(stream);
        }
        // Puts that are still under way have not published their ids, so they are known by size.
        let mut under_way = Vec::new();
        for (stream, script) in self.script.streams.iter().enumerate() {
            for number in self.addresses[stream].len()..script.keys_after(window.begun[stream]) {
                under_way.push(&self.script.history(Key { stream, number })[0].1);
            }
        }
        let mut answers = Vec::new();
        for (address, size) in listed {
            let answer = Answer::Size(size);
            if let Some(key) = self.keys.get(&address) {
                answers.push((*key, answer));
            } else if let Some(put) = under_way.iter().position(|state| answer.fits(state)) {
                under_way.swap_remove(put);
            } else {
                panic!("list invented {answer} at {address:?}");
            }
        }
        self.model.complete("list", &window, &mut answers);
        // A key without a known id was not recognised, which does not mean that it was absent.
        answers.retain(|(key, _)| key.number < self.addresses[key.stream].len());
        self.model.check("list", &window, &answers);
    }

    /// Backs up into `dest`, which may hold an earlier backup, and checks the result.
    pub fn check_backup(&mut self, store: &S, dest: &Path) {
        let (_, window) = self.during(|| store.store().backup(dest).unwrap());
        let copy = open_reader::<S>(dest);
        let pairs = copy.iter().unwrap();
        let answers = self.answers_of("a backup", &window, &pairs);
        // A backup need not hold a write that has been seen but has not yet returned.
        let mut model = Model::new(self.script, S::RULES);
        model.check("a backup", &window, &answers);
        if S::RULES.backs_up_one_moment {
            model.check_one_moment("a backup", &window, &answers);
        }
        if let Some(next_id) = copy.next_id().unwrap() {
            model.check_next_id("a backup's next_id", &window, next_id);
        }
        let (report, len) = (copy.store().verify().unwrap(), copy.len());
        assert!(S::RULES.lens_for(pairs.len()).contains(&len), "a backup's len is {len}");
        let is_whole = report.is_ok() && report.checked + copy.trimmed() == len;
        assert!(is_whole, "a backup of {len} keys: {report}");
    }
}
