//! The threads that carry out the script.

use std::path::Path;
use std::sync::Mutex;
use std::thread;

use fastrand::Rng;
use lanetrie::Store;

use crate::model::address;
use crate::progress::Progress;
use crate::script::{STREAMS, Script};
use crate::subject::Subject;

const THREADS: usize = 3;

/// Takes each stream `steps` further. Streams pass from thread to thread, so that one thread
/// deletes what another has put.
pub fn write<S: Subject>(store: &S, script: &Script, root: &Path, steps: usize, rng: &mut Rng) {
    let streams: [_; STREAMS] = std::array::from_fn(|stream| {
        let mut progress = Progress::open(root, stream);
        progress.read_ids();
        Mutex::new(progress)
    });
    let mut turns: Vec<_> = (0..steps * STREAMS).map(|turn| turn % STREAMS).collect();
    rng.shuffle(&mut turns);

    let work = |turns: &[usize], mut rng: Rng| {
        for &stream in turns {
            // A poisoned lock means that another thread has failed, and has said why.
            let Ok(mut progress) = streams[stream].lock() else { return };
            take_step(store, script, stream, &mut progress, &mut rng);
            drop(progress);
            match rng.u8(..100) {
                0 => store.compact(&mut rng).unwrap(),
                1 => store.store().flush().unwrap(),
                _ => {}
            }
        }
    };
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for share in turns.chunks(turns.len().div_ceil(THREADS)) {
            let rng = rng.fork();
            threads.push(scope.spawn(move || work(share, rng)));
        }
        // They are joined one by one, as ThreadSanitizer does not see the end of a scope.
        for thread in threads {
            thread.join().expect("a writer failed");
        }
    });
}

fn take_step<S: Subject>(
    store: &S,
    script: &Script,
    stream: usize,
    progress: &mut Progress,
    rng: &mut Rng,
) {
    let changes = &script.streams[stream].steps[progress.acknowledged()].changes;
    let writes: Vec<_> =
        changes.iter().map(|change| (address::<S>(script, progress, change.key), change)).collect();
    progress.begin_step();
    let ids = store.write(&writes, rng).unwrap();
    assert_eq!(ids.len(), writes.iter().filter(|(address, _)| address.is_none()).count());
    progress.end_step(&ids);
}
