//! Go, Java, Ruby, the other package managers of Node.js, and Chromium. Each downloads from a stand-in
//! for its registry, and a second run under the built-in policy then needs no network.

use serde_json::json;

use crate::support::hosts;
use crate::toolchains::{Project, site};

#[test]
#[ignore = "slow"]
fn go_builds_with_modules_from_the_proxy_and_from_outside() {
    let (project, proxy) = (Project::new(), site("goproxy", 0));
    project.0.file("work/go.mod", "module app\ngo 1.19\nrequire a.test/tiny v1.0.0\n");
    project.0.file("work/a.go", "package main\nimport \"a.test/tiny\"\nfunc main() { tiny.Say() }");
    project.0.file(
        "zip/a.test/tiny@v1.0.0/a.go",
        "package tiny\nimport \"fmt\"\nfunc Say() { fmt.Print(\"tiny\") }",
    );
    project.0.sh(&format!(
        r#"to={proxy}/a.test/tiny/@v; mkdir -p $to; echo module a.test/tiny > $to/v1.0.0.mod; echo '{{"Version": "v1.0.0"}}' > $to/v1.0.0.info
cd zip; python3 -c 'import sys, zipfile; zipfile.ZipFile(sys.argv[1], "w").write("a.test/tiny@v1.0.0/a.go")' $to/v1.0.0.zip"#
    ));
    assert_eq!(
        project.run(&["base", "go", "goproxy"], "GOSUMDB=off go mod tidy; go run ."),
        "tiny"
    );
    assert_eq!(project.run(&[], "go build; ./app"), "tiny");
    project.0.sh(&format!(
        "rm -rf home/.local/state/*; mkdir -p home/go/pkg/mod/cache; cp -r {proxy} home/go/pkg/mod/cache/download"
    ));
    assert_eq!(project.run(&[], "go run ."), "tiny");
}

const TRUST: &str =
    "-Djavax.net.ssl.trustStore=$PWD/trust -Djavax.net.ssl.trustStorePassword=public";

fn pom(name: &str, rest: &str) -> String {
    format!(
        "<project><modelVersion>4.0.0</modelVersion><groupId>t</groupId><artifactId>{name}</artifactId><version>1</version>{rest}</project>"
    )
}

fn java_project() -> Project {
    let (project, central) = (Project::new(), site("maven", 0) + "/maven2/t");
    project.0.file("Tiny.java", "public class Tiny { public static String NAME = \"tiny\"; }");
    project.0.file("home/.m2/settings.xml", "<settings/>");
    project.0.sh(&format!(
        "mkdir -p {central}/tiny/1 {central}/parent/1; javac Tiny.java; jar cf {central}/tiny/1/tiny-1.jar Tiny.class
echo '{}' > {central}/tiny/1/tiny-1.pom; echo '{}' > {central}/parent/1/parent-1.pom
cd work; keytool -importcert -noprompt -file cert.pem -keystore trust -storepass public",
        pom("tiny", ""),
        pom("parent", "<packaging>pom</packaging>")
    ));
    project
}

#[test]
#[ignore = "slow"]
fn javac_compiles_and_maven_downloads() {
    let project = java_project();
    project.0.file(
        "work/A.java",
        "class A { public static void main(String[] a) { System.out.print(7); } }",
    );
    assert_eq!(project.succeed(&[], "javac A.java; java A").stdout, "7");
    let parent =
        "<parent><groupId>t</groupId><artifactId>parent</artifactId><version>1</version></parent>";
    project.0.file("work/pom.xml", pom("app", parent));
    project.attempt(&[], "mvn -B -q -o validate").fails(1, &["parent"]);
    project.run(
        &["base", "java", "maven"],
        &format!("MAVEN_OPTS=\"$MAVEN_OPTS {TRUST}\" mvn -B -q validate"),
    );
    project.run(&[], "mvn -B -q validate");
}

#[test]
#[ignore = "slow"]
fn gradle_builds_with_a_downloaded_library() {
    let project = java_project();
    project.0.file("work/src/main/java/A.java", "class A { String name = Tiny.NAME; }");
    project.0.file("work/settings.gradle", "");
    project.0.file("work/build.gradle", format!(
        "apply plugin: 'java'\nrepositories {{ maven {{ url 'https://{}/maven2' }} }}\ndependencies {{ implementation 't:tiny:1' }}",
        hosts::named_in("maven")[0]
    ));
    project.succeed(&["base", "java", "gradle"], &format!("gradle -q {TRUST} jar"));
    assert_eq!(project.succeed(&[], "gradle -q clean jar; ls build/libs").stdout, "work.jar");
}

#[test]
#[ignore = "slow"]
fn bundler_installs_a_gem() {
    let (project, registry) = (Project::new(), site("rubygems", 0));
    project.0.file("gem/lib/tiny.rb", "puts 'tiny'");
    project.0.file("gem/tiny.gemspec", "Gem::Specification.new('tiny', '1.0') { |s| s.summary = s.author = 'a'; s.files = ['lib/tiny.rb'] }");
    project.0.file("home/.bundle/config", "---\n");
    project.0.file(
        "work/Gemfile",
        format!("source 'https://{}'\ngem 'tiny'", hosts::named_in("rubygems")[0]),
    );
    project.0.sh(&format!(
        "mkdir -p {registry}/gems; cd gem; gem build -o {registry}/gems/tiny-1.0.gem; gem generate_index -d {registry}
cp -r {registry} {}",
        site("rubygems", 1)
    ));
    let script = "bundle install --quiet; bundle exec ruby -e 'require \"tiny\"'";
    assert_eq!(project.run(&["base", "ruby", "rubygems"], script), "tiny");
    let again =
        format!("bundle install --quiet --redownload; gem fetch -q tiny > /dev/null; {script}");
    assert_eq!(project.run(&["base", "ruby", "rubygems-read"], &again), "tiny");
    project.0.log("last").has("net.http", "/gems/tiny-1.0.gem", "allow");
    assert_eq!(project.run(&[], script), "tiny");
}

/// `program` is installed as `name`, and the user's settings hold a token.
fn node_project(name: &str, program: &str) -> Project {
    let project = Project::new();
    for (at, package) in [(0, "small"), (0, "other"), (1, "small")] {
        let (registry, host) = (site("npm", at), &hosts::named_in("npm")[at]);
        let mut version = json!({"name": package, "version": "1.0.0"});
        project.0.file("package/package.json", version.to_string());
        project.0.file("package/index.js", format!("console.log('{package}')"));
        let sum = project.0.sh(&format!(
            "mkdir -p {registry}; tar czf {registry}/{package}.tgz package; sha1sum < {registry}/{package}.tgz | cut -c-40"
        ));
        version["dist"] =
            json!({"tarball": format!("https://{host}/{package}.tgz"), "shasum": sum});
        let listing = json!({"name": package, "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": version}, "time": {"1.0.0": "2020-01-01T00:00:00Z"}});
        std::fs::write(format!("{registry}/{package}"), listing.to_string()).unwrap();
    }
    project.0.sh(&format!(
        "mkdir home/.nvm home/bin; ln -s $BEADLE_TEST_MANAGERS home/.nvm/versions; echo {{}} > work/package.json
ln -s $BEADLE_TEST_MANAGERS/node_modules/{program} home/bin/{name}
echo //a.test/:_authToken=secret > home/.npmrc; echo lastUpdateCheck 1 > home/.yarnrc; echo 'enableColors: false' > home/.yarnrc.yml"
    ));
    project
}

#[test]
#[ignore = "slow"]
fn yarn_and_bun_install_and_keep_what_they_downloaded() {
    for (name, program, again) in [
        ("yarn", "yarn/bin/yarn.js", "yarn --offline >&2; node"),
        ("yarn", "@yarnpkg/cli-dist/bin/yarn.js", "yarn >&2; yarn node"),
        ("bun", "@oven/bun-linux-x64-baseline/bin/bun", "bun install >&2; bun"),
    ] {
        let project = node_project(name, program);
        project.succeed(&["base", "node", name, "npm"], &format!("{name} add small"));
        let script = format!("rm -rf node_modules .pnp* .yarn; {again} -e 'require(\"small\")'");
        assert_eq!(project.succeed(&[], &script).stdout, "small");
    }
}

#[test]
#[ignore = "slow"]
fn pnpm_changes_a_project_that_was_installed_outside() {
    let project = node_project("pnpm", "pnpm/bin/pnpm.cjs");
    let outside = |words: &str| {
        project.0.sh(&format!("export HOME=$PWD/home NODE_EXTRA_CA_CERTS=$PWD/work/cert.pem; cd work; ~/bin/pnpm {words}"))
    };
    project.0.file("work/.npmrc", "fetch-retries=0");
    outside("add small other");
    assert_eq!(project.succeed(&[], "pnpm remove other >&2; ls node_modules").stdout, "small");
    project.succeed(&[], "pnpm install");
    project.succeed(&["base", "node", "pnpm", "npm"], "pnpm add other");
    outside("remove small");
    let script = "rm -r node_modules; pnpm install >&2; node node_modules/other";
    assert_eq!(project.succeed(&[], script).stdout, "other");
}

#[test]
#[ignore = "slow"]
fn chromium_renders_a_local_page() {
    let project = Project::new();
    project.0.file("work/a.html", "<script>document.write(6 * 7)</script>");
    let page = project.succeed(&[], "chromium --headless --dump-dom a.html").stdout;
    assert!(page.contains("<body>42"), "{page}");
}
