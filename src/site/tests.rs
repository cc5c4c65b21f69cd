use super::*;

#[test]
fn no_spelling_of_a_path_escapes_a_pattern_or_earns_another() {
    let (admin, assets) = (PathPattern::new("/admin/*"), PathPattern::new("/assets/*"));
    for spelling in [
        "/admin",
        "/ADMIN/x",
        "/%61dmin/x",
        "/%2561dmin/x",
        "/admin%2Fx",
        "//admin/x",
        "/./admin/x",
        "/admin;a=b/x",
        "/admin./x",
        "/admin%00.css",
        "/admin\\x",
        "/assets/../admin/x",
        "/assets//../admin/x",
        "/assets/%2e%2E/admin/x",
        "/assets/..;/admin/x",
        "/assets/..%5cadmin/x",
        "/assets/%252e%252e%252fadmin/x",
        "/admin/../assets/x",
    ] {
        let path = Target::of(spelling);
        assert!(admin.matches_some_reading(&path), "{spelling}");
        assert!(!assets.matches_every_reading(&path), "{spelling}");
    }
    for honest in [
        "/assets/a.css?/../../admin/",
        "/assets/a%20b.css",
        "/assets/.a//b;v=1",
    ] {
        let path = Target::of(honest);
        assert!(assets.matches_every_reading(&path), "{honest}");
        assert!(!admin.matches_some_reading(&path), "{honest}");
    }
    assert!(PathPattern::new("/café/*").matches_every_reading(&Target::of("/caf%C3%A9/x")));
}

#[test]
fn a_path_with_endless_readings_might_be_anything() {
    let target = format!("/assets/%{}41", "25".repeat(100));
    assert!(PathPattern::new("/admin").matches_some_reading(&Target::of(&target)));
    assert!(!PathPattern::new("/assets/*").matches_every_reading(&Target::of(&target)));
}

#[test]
fn a_star_stands_for_anything() {
    let matches = |glob: &str, text| Glob(glob.into()).matches(text);
    assert!(matches("*", "") && matches("a*b*c", "a-b-b-c") && matches("*.ts", "/a/b.ts"));
    assert!(!matches("a*a", "a") && !matches("a*b*c", "a-c") && !matches("a", "ab"));
}

#[test]
fn the_closest_host_wins_and_then_the_longest_prefix() {
    let mut table = Table::new();
    let named = |name: &str| Hosts::Named(name.into());
    table.insert(&named(".a.test"), "/", "below");
    table.insert(&named("www.a.test"), "/api/", "api");
    table.insert(&named("www.a.test"), "/api/v2/", "v2");
    let find = |host, path| {
        let found = table.find(host, &Target::of(path))?;
        Some((*found.site, found.contested))
    };
    assert_eq!(find("www.a.test.:81", "/api/x"), Some(("api", false)));
    assert_eq!(find("www.a.test", "/api/v2/x"), Some(("v2", false)));
    assert_eq!(find("www.a.test", "/api/../x"), Some(("below", true)));
    assert_eq!(find("x.y.a.test", "/api/x"), Some(("below", false)));
    assert_eq!(find("a.test", "/"), None);
    assert_eq!(find("nota.test", "/"), None);
}

#[test]
fn a_pattern_that_ends_in_two_slashes_matches_its_own_path() {
    assert!(PathPattern::new("/admin//").matches_some_reading(&Target::of("/admin//")));
}
