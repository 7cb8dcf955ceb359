//! WASI modules as tools.

use serde_json::json;

use crate::mcp::text;
use crate::support::Lab;

/// Each module's name, the host call that it imports as `$extra`, and what it does.
const MODULES: [(&str, &str, &str); 6] = [
    ("trusted_echo", "", "(call $read (i32.const 0) (i32.const 0) (i32.const 1) (i32.const 4)) drop (call $print)"),
    ("other_echo", "", "(call $print)"),
    ("trusted_spin", "", "(loop (br 0))"),
    ("trusted_grow", "", "(memory.grow (i32.const 100)) drop"),
    ("trusted_dice", r#""random_get" (func $extra (param i32 i32) (result i32))"#, ""),
    // Prints the file `f`, and then tries to create `g`.
    (
        "trusted_cat",
        r#""path_open" (func $extra (param i32 i32 i32 i32 i32 i64 i64 i32 i32) (result i32))"#,
        "(call $extra (i32.const 3) (i32.const 0) (i32.const 16) (i32.const 1) (i32.const 0) (i64.const 2) (i64.const 0) (i32.const 0) (i32.const 8)) drop
         (call $read (i32.load (i32.const 8)) (i32.const 0) (i32.const 1) (i32.const 4)) drop (call $print)
         (call $extra (i32.const 3) (i32.const 0) (i32.const 17) (i32.const 1) (i32.const 1) (i64.const 64) (i64.const 0) (i32.const 0) (i32.const 8)) drop",
    ),
];

fn assemble(lab: &Lab, (name, import, body): (&str, &str, &str)) {
    let import = if import.is_empty() {
        String::new()
    } else {
        format!(r#"(import "wasi_snapshot_preview1" {import})"#)
    };
    let source = format!(
        r#"(module
             (import "wasi_snapshot_preview1" "fd_read" (func $read (param i32 i32 i32 i32) (result i32)))
             (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
             {import}
             (memory (export "memory") 1)
             (data (i32.const 0) "\40\00\00\00\00\01\00\00") (data (i32.const 16) "fg")
             (func $print (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 12)) drop)
             (func (export "_start") {body}))"#
    );
    lab.sh(&format!("wat2wasm {} -o tools/{name}.wasm", lab.file("tools/source.wat", source)));
}

#[test]
fn a_module_runs_confined_within_its_fuel_memory_and_host_calls() {
    let lab = Lab::new();
    MODULES.into_iter().for_each(|module| assemble(&lab, module));
    lab.file("f", "content");
    let policy = json!({
        "fs": {"write": ["${CWD}/**"]},
        "tools": {"allow": ["local/*"], "servers": {"local": {"wasm": lab.path("tools")}}},
        "wasm": {"modules": ["trusted_*"], "hostcalls": ["fs_read"], "fuel": 1_000_000, "memory_bytes": 1 << 20},
    });
    let mut session = lab.session(&policy, &[]);
    for (tool, is_error, words) in [
        ("trusted_echo", false, r#"{"a":1}"#),
        ("trusted_cat", false, "content"),
        ("other_echo", true, "wasm.modules"),
        ("../tools/trusted_echo", true, "wasm.modules"),
        ("trusted_spin", true, "wasm.fuel"),
        ("trusted_grow", true, "wasm.memory_bytes"),
        ("trusted_dice", true, "add \"random\" to wasm.hostcalls"),
    ] {
        let answer = session
            .call("tool.call", json!({"server": "local", "tool": tool, "arguments": {"a": 1}}))
            .unwrap();
        assert!(
            answer["result"]["isError"] == is_error && text(&answer).contains(words),
            "{tool}: {answer}"
        );
    }
    session.expect(&[("write tools/trusted_new.wasm", "EPERM")]);
    let id = session.id.clone();
    assert_ne!(session.end().has("fs.write", "/g", "E_POLICY_DENIED")["run_id"], id);
}
