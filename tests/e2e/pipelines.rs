//! `check` in a pipeline: annotations, the code quality report, allowed codes, and the example workflows.

use serde_json::{Value, json};

use crate::support::site::{HOURGATE, Output};
use crate::support::*;

const CLAMPED: &str = "paths:\n  /a: {get: {x-timeouts: 90s}}\n  /b: {get: {x-timeouts: 90s}}";

fn fields(report: &Value, field: &str) -> Vec<Value> {
    report.as_array().unwrap().iter().map(|finding| finding[field].clone()).collect()
}

#[test]
fn github_gets_an_annotation_for_each_diagnostic() {
    let site = Site::with_api("", &api("a", "paths: {/a: {get: {x-timeouts: 90s}}}"));
    site.write("apis/b.yaml", &api("b", "paths: {/b: {get: {x-timeouts: soon}}}"));
    site.write("apis/c.yaml", &api("c", "paths: {}"));
    insta::assert_snapshot!(site.run("check --format github").exits(1));
}

#[test]
fn check_takes_a_folder_as_diff_does_and_neither_takes_an_api_file() {
    let site = Site::with_api("", &api("a", "paths: {/a: {get: {}}}"));
    site.write("other/config.toml", "");
    site.write("other/apis/b.yaml", &api("b", "x-timeouts: soon\npaths: {/b: {get: {x-timeouts: {route: later}}}}"));
    site.run("check conf").exits(0);
    for tree in ["conf/other", "conf/other/config.toml"] {
        let printed = site.run(&format!("check {tree}")).exits(1);
        assert_has(&printed, &["`x-timeouts` is not a duration", "`route` is not a duration"]);
    }
    for (command, problem) in [
        ("check conf/apis", "does not exist"),
        ("check conf/apis/a.yaml", "is an API file"),
        ("diff conf/apis/a.yaml conf/other/apis/b.yaml", "is an API file"),
    ] {
        assert_has(&site.run(command).exits(2), &[problem, "the folder that has config.toml"]);
    }
}

#[test]
fn a_users_text_cannot_forge_a_command_or_a_property() {
    let site = Site::new("[router]\n\"x%0A\\n::error::forged\" = 1");
    site.write("apis/a,line=9::%2C\n::stop-commands::x.yaml", &api("a", "paths: {/a: {get: {x-timeouts: 90s}}}"));
    let printed = site.run("check --format github").exits(0);
    let lines: Vec<&str> = printed.lines().collect();
    assert_eq!(lines.len(), 3, "{printed}");
    assert_has(lines[0], &["::warning file=conf/config.toml,line=2,", r"`x%250A\n::error::forged`"]);
    assert_has(lines[1], &[r"::warning file=conf/apis/a%2Cline=9%3A%3A%252C\n%3A%3Astop-commands%3A%3Ax.yaml,line=6,"]);
}

#[test]
fn paths_start_at_the_repositorys_root_and_name_a_file_of_it() {
    let mut site = Site::with_api("", &api("a", "paths: {/a: {get: {x-timeouts: 90s}}}"));
    let zipped = site.fill(&api("z", "paths: {/a: {get: {x-timeouts: 90s}}}"));
    site.write_bytes("apis/z.zip", &bulk::zip(&[("z/Definitions/swagger.yaml", zipped.as_bytes())]));
    site.env.insert("CC_ROUTER_LISTENERPROT".into(), "1".into());
    let expected = [("conf/config.toml", 1), ("conf/apis/a.yaml", 6), ("conf/apis/z.zip", 1)]
        .map(|(path, line)| json!({"path": path, "lines": {"begin": line}}));
    let from_apis = |site: &Site, config: &str| {
        let mut command = site.command(&["check", "--format", "gitlab", "--config", config]);
        Output::of(command.current_dir(site.path("apis"))).json()
    };
    site.env.insert("CI_PROJECT_DIR".into(), site.path("").parent().unwrap().display().to_string());
    assert_eq!(fields(&from_apis(&site, "./../config.toml"), "location"), expected);
    site.env.remove("CI_PROJECT_DIR");
    site.write("../.git", "");
    let report = from_apis(&site, site.path("config.toml").to_str().unwrap());
    assert_eq!(fields(&report, "location"), expected);
    assert_has(&report.to_string(), &["CC_ROUTER_LISTENERPROT: ", "z.zip/z/Definitions/swagger.yaml:6: 90s is above"]);
    assert_has(&site.run("check --format github").exits(0), &["::warning file=conf/apis/z.zip,title="]);
}

#[test]
fn gitlabs_fingerprints_are_unique_and_outlast_an_edit_above_them() {
    let site = Site::with_api("", &api("a", CLAMPED));
    let run = site.run("check --deny-warnings --format gitlab");
    let report = run.json();
    assert_has(&run.exits(1), &["warning[timeout-clamped]", "failed: 0 errors, 2 warnings"]);
    assert_eq!([fields(&report, "check_name"), fields(&report, "severity")], [["timeout-clamped"; 2], ["minor"; 2]]);
    assert_has(report[0]["description"].as_str().unwrap(), &["90s is above maxRouteTimeoutInSeconds; 60s applies"]);
    assert_ne!(report[0]["fingerprint"], report[1]["fingerprint"]);

    site.write("apis/a.yaml", &api("a", &format!("# moved\n{CLAMPED}")));
    let moved = site.run("check --format gitlab").json();
    assert_ne!(fields(&moved, "location"), fields(&report, "location"));
    assert_eq!(fields(&moved, "fingerprint"), fields(&report, "fingerprint"));

    site.write("apis/a.yaml", "[");
    assert_eq!(fields(&site.run("check --format gitlab").json(), "severity"), ["critical"]);
    site.write("apis/a.yaml", &api("a", "paths: {/a: {get: {}}}"));
    assert_eq!(site.run("check --format gitlab").stdout, "[]\n");
}

#[test]
fn an_allowed_warning_is_counted_and_fails_nothing() {
    let site = Site::with_api("[router]\nlistenerProt = 1", &api("a", CLAMPED));
    let one = site.run("check --deny-warnings --allow timeout-clamped").exits(1);
    assert_has(&one, &["unknown-key", "0 errors, 1 warning, 2 allowed;"]);
    let passed = "ok: 0 errors, 0 warnings, 3 allowed; 1 API with 2 routes\n";
    for flags in ["--allow timeout-clamped --allow unknown-key", "--allow TIMEOUT_CLAMPED,unknown-key --format github"]
    {
        assert_eq!(site.run(&format!("check --deny-warnings {flags}")).exits(0), passed);
    }
    site.write("config.toml", "[router]\nlistenerProt = 1\n[check]\nallow = ['timeout-clamped']");
    assert_eq!(site.diagnostics(), ["warning unknown-key 2"]);
    assert_eq!(site.run("check --deny-warnings --allow unknown-key").exits(0), passed);
    Server::start(&site, &[]).process.wait_for_line("timeout-clamped");
}

#[test]
fn an_error_cannot_be_allowed_and_a_misspelt_code_is_named() {
    let site = Site::with_api("[check]\nallow = ['syntax',\n 'timeout-clampd']", "[");
    assert_eq!(site.diagnostics(), ["warning invalid-value 3", "error syntax 1"]);
    let hint = "did you mean `timeout-clamped`?";
    assert_has(&site.run("check").exits(1), &[hint, "`syntax` is an error here, and only warnings and infos can be"]);
    assert_has(&site.run("check --allow timeout-clampd").exits(2), &[hint]);
}

#[test]
fn no_secrets_checks_and_compares_a_config_that_needs_them() {
    let config = |more_keys: &str| {
        format!(
            "# $env{{IN_A_COMMENT}}\n[security]\nmode = 'enforce'\n\
             [security.issuers.a]\nissuer = 'a'\njwks = '/run/secrets/absent.json'\naudiences = ['$env{{AUDIENCE}}']\n\
             [security.issuers.b]\nissuer = 'b'\njwks = $env{{JWKS}}\naudiences = ['b']\n\
             [security.clients.one]\nkeys = ['$env{{ONE}}'{more_keys}]\n[security.clients.two]\nkeys = ['$env{{TWO}}']\n\
             [apis.'a.yaml']\nurls = ['$env{{URL}}/v1', 'https://$env{{HOST}}:$env{{PORT}}/v1']\ntimeouts = '$env{{LIMIT}}'\n\
             headers.request.set = {{x-token = 'Bearer $env{{TOKEN}}'}}"
        )
    };
    let mut site = Site::with_api(&config(""), &api("a", "paths: {/x: {get: {}}}"));
    site.env.extend([("TWO".into(), String::new()), ("LIMIT".into(), "3".into())]);
    assert_has(&site.run("check").exits(1), &["`ONE` is not set", "--no-secrets"]);
    let expected = "ok: 0 errors, 0 warnings; 1 API with 1 route\n\
                    These variables have stand-ins: AUDIENCE, HOST, JWKS, ONE, PORT, TOKEN, TWO, URL.\n";
    assert_eq!(site.run("check --deny-warnings --no-secrets").exits(0), expected);
    site.write("next.toml", &config(", '$env{NEW}'"));
    let changes = site.run("diff conf conf/next.toml --no-secrets --fail-on broken").exits(0);
    assert_has(
        &changes,
        &["clients.one 1 key for every API → 2 keys for every API (1 added, 0 revoked)", "0 changed."],
    );
}

/// The shell text of the first block after `marker` in an example.
fn script(example: &str, marker: &str) -> String {
    let text = crate::manual::read(format!("examples/ci/{example}.yml"));
    let block = text.split_once(marker).unwrap().1.split_once(": |\n").unwrap().1;
    let indent = " ".repeat(block.len() - block.trim_start().len());
    block.lines().take_while(|line| line.starts_with(&indent)).collect::<Vec<_>>().join("\n")
}

#[test]
fn the_example_workflows_pass_a_change_and_fail_a_generators_empty_file() {
    let site = Site::new("");
    site.write(
        "../access.log",
        &"{\"method\":\"GET\",\"path\":\"/a/x\",\"status\":200,\"durationMillis\":50}\n".repeat(9),
    );
    let path =
        format!("{}:{}", std::path::Path::new(HOURGATE).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let shell = |text: &str| {
        let (mut command, temporary) = (site.program("bash"), tempfile::tempdir().unwrap());
        let prelude = "CI_MERGE_REQUEST_DIFF_BASE_SHA=$(git rev-parse --quiet --verify HEAD^ || true)";
        command.args(["-eo", "pipefail", "-c", &format!("{prelude}\n{text}")]).env("RUNNER_TEMP", temporary.path());
        command.env("TMPDIR", temporary.path());
        Output::of(command.envs([("PATH", &*path), ("TRAFFIC", "access.log"), ("GITHUB_STEP_SUMMARY", "review.md")]))
    };
    let commit = "git add conf && git -c user.name=test -c user.email=test@localhost commit -qm edit";
    shell(&format!("git init -q && git remote add origin . && {commit} --allow-empty --only")).exits(0);
    let steps = [("github", "name: Check", "name: Compare"), ("gitlab", "gateway-check:", "gateway-compare:")];
    let edits = [
        (api("a", "paths: {/x: {get: {x-timeouts: 2}}}"), 0, "`GET /a/x`: added"),
        (api("a", "paths: {/x: {get: {x-timeouts: 1}}}"), 0, "`GET /a/x`: `route` `2s` → `1s`"),
        (api("a", "paths:\n"), 1, "`conf/apis/a.yaml` has an edit that looks like a slip"),
    ];
    for (text, status, review) in edits {
        site.write("apis/a.yaml", &text);
        shell(commit).exits(0);
        for (example, check, compare) in steps {
            assert_eq!(shell(&script(example, check)).code == 0, status == 0, "{example}");
            shell(&script(example, compare)).exits(status);
            assert_has(&std::fs::read_to_string(site.path("../review.md")).unwrap(), &[review]);
            site.remove("../review.md");
        }
    }
}
