//! The faults that every type must survive. A type implements [`Subject`] and calls [`suite!`].

pub(super) mod child;
pub(super) mod damage;
mod disk;
pub(super) mod failing;
pub(super) mod folders;
mod model;
pub(super) mod power;
mod subject;
pub(super) mod usage;
mod workload;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

pub(super) use subject::{Address, Item, Subject, wraps};
use tempfile::TempDir;

/// Makes each of the rig's checks a test of `$subject`.
macro_rules! suite {
    ($subject:ty) => {
        crate::tests::rig::suite!($subject:
            power::power_loss_keeps_all_that_was_synced
            power::power_loss_during_a_backup_leaves_the_last_one
            power::a_backup_is_never_ahead_of_its_source_after_power_loss
            failing::each_call_may_fail
            failing::each_call_of_a_sweep_may_fail
            failing::a_shortage_fails_one_call_and_poisons_nothing
            failing::folders_that_cannot_be_synced_do_no_harm
            failing::the_last_of_a_disk_is_not_asked_for_again_and_again
            failing::each_call_of_a_recovery_may_fail
            failing::a_failed_sync_stops_writes_but_not_reads
            failing::a_full_disk_is_an_error_until_there_is_room
            failing::a_full_tmpfs_is_an_error_until_there_is_room
            failing::a_reader_changes_nothing
            child::a_killed_writer_loses_nothing
            child::reopening_beside_forks_is_never_locked
            damage::flipped_bits_never_give_a_wrong_answer
            damage::cut_and_missing_files_never_give_a_wrong_answer
            damage::scrambled_words_never_give_a_wrong_answer
            damage::a_backup_is_not_updated_after_a_repair_that_lost_data
            damage::verify_finds_a_trie_that_is_out_of_date
            folders::a_second_writer_is_locked_out
            folders::another_type_or_version_is_refused
            folders::files_of_another_store_are_refused
            folders::stray_files_are_ignored_and_kept
            folders::odd_paths_work
            usage::random_use_matches_a_map
            usage::random_restores_never_cost_a_backup
            usage::writing_inside_an_iteration_does_not_block
            usage::a_backup_beside_writers_holds_all_that_came_before
            usage::writers_share_their_syncs
            usage::periodic_syncs_come_by_count_and_by_time
        );
    };
    ($subject:ty: $($module:ident::$check:ident)*) => {$(
        #[test]
        fn $check() {
            crate::tests::rig::$module::$check::<$subject>();
        }
    )*};
}
pub(super) use suite;

/// A temporary folder, in memory where there is one: the rig makes a great many syncs.
pub(super) fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

/// The content of each file in a folder.
pub(super) type Files = BTreeMap<PathBuf, Vec<u8>>;

pub(super) fn read_files(dir: &Path) -> Files {
    let read = |entry: fs::DirEntry| Some((entry.file_name().into(), fs::read(entry.path()).ok()?));
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries.filter(|entry| !is_lock_file(&entry.file_name())).filter_map(read).collect()
}

/// These hold no data, and Windows refuses to read them.
fn is_lock_file(name: &std::ffi::OsStr) -> bool {
    name == "LOCK" || name == "BEACON"
}

/// Makes `dir` hold `files` and nothing else.
pub(super) fn write_files(dir: &Path, files: &Files) {
    let _ = fs::remove_dir_all(dir);
    fs::create_dir_all(dir).unwrap();
    files.iter().for_each(|(name, content)| fs::write(dir.join(name), content).unwrap());
}

/// The number in the environment variable `name`, or `default`.
pub(super) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// Says, past the test harness, that a test could not be run. As root in CI it must be.
pub(super) fn not_run(why: &str) {
    #[cfg(target_os = "linux")]
    if std::env::var("CI").is_ok_and(|ci| ci == "true") {
        let owner = std::os::unix::fs::MetadataExt::uid(&scratch().path().metadata().unwrap());
        assert_ne!(owner, 0, "{why}");
    }
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    std::io::Write::write_all(
        &mut std::io::stderr(),
        format!("NOT RUN: {test}: {why}\n").as_bytes(),
    )
    .unwrap();
}

/// Adds a line to the output of a failing test.
pub(super) struct Context(pub(super) String);

impl Drop for Context {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("while checking: {}", self.0);
        }
    }
}
