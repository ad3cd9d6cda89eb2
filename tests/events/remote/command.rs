//! The command, with all its settings in its environment.

use std::fs;

use lanetrie::KvStore;

use super::server::{KEY_ID, SECRET, Server};
use crate::process::isolated;
use crate::program::program;
use crate::store::{Store, create};

/// What Windows, Wine and qemu need in order to start a program. All other variables are left out.
const STARTS_PROGRAMS: [&str; 4] = ["PATH", "SystemRoot", "WINEPATH", "QEMU_LD_PREFIX"];

#[test]
fn it_backs_up_lists_verifies_and_restores() {
    isolated(|dir| {
        let (server, model) =
            (Server::start(&dir.join("server")), create::<KvStore>(&dir.join("source"), 0, 99));
        let run_with = |(name, value): (&str, &str), line: &str, code: i32| {
            let output = program(env!("CARGO_BIN_EXE_lanetrie"))
                .args(line.split(' '))
                .current_dir(dir)
                .env_clear()
                .envs(
                    STARTS_PROGRAMS.iter().filter_map(|name| Some((name, std::env::var_os(name)?))),
                )
                .envs([("AWS_ACCESS_KEY_ID", KEY_ID), ("AWS_SECRET_ACCESS_KEY", SECRET)])
                .envs([
                    ("AWS_ENDPOINT_URL", &server.endpoint[..]),
                    ("AWS_ALLOW_HTTP", "true"),
                    (name, value),
                ])
                .output()
                .unwrap();
            let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            assert_eq!(output.status.code(), Some(code), "{line}: {text}");
            assert!(!text.contains(SECRET) && !text.contains(KEY_ID), "{text}");
            text
        };
        let run = |line: &str, code| run_with(("AWS_REGION", "us-east-1"), line, code);
        run("restore s3://bucket/a/b copy", 3);
        run("backup source s3://bucket/a/b", 0);
        run("backup source s3://bucket/a/b/ --keep 2", 0);
        run("backup source s3://bucket/a/b --keep 2", 0);
        let list = run("backups s3://bucket/a/b", 0);
        assert!(
            list.starts_with("2\t") && list.lines().count() == 2 && list.contains("\t99\t"),
            "{list}"
        );
        run("verify s3://bucket/a/b", 0);
        run("restore s3://bucket/a/b copy --number 2", 0);
        run("restore copy second", 0);
        KvStore::reader(&dir.join("second")).assert_holds(&model);
        for line in ["restore s3://bucket/a/b source", "restore source copy"] {
            assert!(run(line, 2).contains("never overwrites"));
        }
        run("backup source local --keep 2", 2);
        run(&format!("verify s3://{KEY_ID}:{SECRET}@bucket/a"), 2);
        assert!(run("backup source s3://absent/a", 1).contains("NoSuchBucket"));
        let text =
            run_with(("AWS_SECRET_ACCESS_KEY", "a-wrong-secret"), "verify s3://bucket/a/b", 1);
        assert!(text.contains("SignatureDoesNotMatch"), "{text}");
        let text = run_with(("AWS_ALLOW_HTTP", "false"), "verify s3://bucket/a/b", 1);
        assert!(text.contains("AWS_ALLOW_HTTP"), "{text}");

        for (name, value) in [
            ("AWS_SESSION_TOKEN", "token\r"),
            ("AWS_REGION", "é"),
            ("AWS_ENDPOINT_URL", &server.endpoint["http://".len()..]),
        ] {
            assert!(run_with((name, value), "verify s3://bucket/a/b", 2).contains(name));
        }
        for line in ["backup source S3://bucket/a", "backup source s3:/bucket/a"] {
            assert!(run(line, 2).contains("s3://bucket/prefix"));
        }

        let chunk = server.objects("a/b/chunks").remove(0);
        fs::remove_file(&chunk).unwrap();
        assert!(
            run("verify s3://bucket/a/b", 4).contains(chunk.file_name().unwrap().to_str().unwrap())
        );
        fs::write(dir.join("second/UNFINISHED-BACKUP"), "").unwrap();
        assert!(run("restore copy second", 2).contains("remove it first"));
    });
}
