//! A store lies in the lower layer of an overlay, as in a container image. A file is copied to the
//! upper layer when it is first opened for writing, and earlier mappings keep showing the old one.

use std::path::Path;

use lanetrie::Options;

use crate::store::{Change, Store, create, small_files};
use crate::volume::Volume;

test_types!(all: an_earlier_reader_sees_each_write);

fn an_earlier_reader_sees_each_write<S: Store>(dir: &Path) {
    for options in [small_files(), Options::new()] {
        println!("case: {options:?}");
        let Some(_layers) = Volume::tmpfs(&dir.join("layers"), 32 << 20) else { return };
        let mut model = create::<S>(&dir.join("layers/lower/store"), 0, 300);
        let Some(merged) = Volume::overlay(&dir.join("merged"), &dir.join("layers")) else {
            return;
        };
        let path = merged.join("store");
        // One reader has every file mapped before the writer comes, and the other has read nothing.
        let (reader, idle_reader) = (S::reader(&path), S::reader(&path));
        reader.assert_holds(&model);

        let store = S::open_with(&path, options).unwrap();
        for change in model.plan::<S>(1, 1000) {
            store.apply(change).unwrap();
            model.apply(change);
            let (Change::Put(item) | Change::Delete(item)) = change;
            assert_eq!(reader.get(item).unwrap().as_ref(), model.live.get(&item.key));
            assert_eq!(reader.len(), model.live.len() as u64);
        }
        store.compact().unwrap();
        reader.assert_holds(&model);
        store.close().unwrap();
        assert_eq!(idle_reader.len(), model.live.len() as u64);
        idle_reader.assert_holds(&model);
    }
}
