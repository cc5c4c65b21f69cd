//! The recorded form of each message. Nodes of every later release must read and write these.

use super::*;

const QUERIES: &str = r#""load"
{"copies":"http://a/"}
{"keep-whole":"http://a/"}
{"connect":{"key":"http://a/","origin":"https://o","http2":null}}
{"content":{"key":"http://a/","rules":1,"purpose":"probe","original":{"head":true,"fields":[["range","bytes=0-1"]]},"hides_tags":true}}
{"variant-slice":{"key":"http://a/#own.f/1/9/x","rules":1,"purpose":"probe"}}
{"content":{"key":"http://a/","rules":1,"purpose":"probe"}}
{"content":{"key":"http://a/","sent":"/?s=1","rules":1,"purpose":"probe"}}
{"content":{"key":"http://a/","rules":1,"digests":{"shape":2,"origin":3},"purpose":"probe"}}
{"content":{"key":"http://a/","rules":1,"purpose":"gauge","zone":"east"}}
{"content":{"key":"http://a/","rules":1,"purpose":{"climb":{"rank":0,"direct":true}},"has":7,"refresh":true,"offset":9}}
{"content":{"key":"http://a/","rules":1,"purpose":{"climb":{"rank":1073741824,"path":[{"rank":0,"name":"b","address":"127.0.0.1:1"}],"given_up":["c"],"if_replica":true}}}}
{"content":{"key":"http://a/","rules":1,"purpose":{"climb":{"rank":0,"given_up":["c"],"root_is_ejected":true}}}}
{"content":{"key":"http://a/","rules":1,"purpose":{"adopt":{"name":"b","address":"[::1]:1","rank":2}},"relay":{"to":{"rank":2,"name":"c","address":"[::1]:2"},"passed":1}}}"#;

const RESULTS: &str = r#"{"kind":"behind","hops":0}
{"kind":"declined","hops":0,"hot":true}
{"kind":"declined","hops":0,"hot":true,"level":2}
{"kind":"adopted","hops":0}
{"kind":{"connected":{"http2":true}},"hops":0}
{"kind":{"failed":"origin-busy"},"hops":0,"cut_off":true}
{"kind":"unreachable","hops":0}
{"kind":{"gauge":{"rate":1.5,"load":2.5}},"hops":0}
{"kind":{"failed":"origin-timeout"},"trail":"\"a\"; fwd=uri-miss","hops":1}
{"kind":{"private":{"status":200,"refusal":"no-store"}},"hops":0}
{"kind":{"private":{"status":200,"refusal":"head","as_asked":true,"length":5}},"hops":0}
{"kind":{"private":{"status":302,"refusal":"status","is_diversion":true}},"hops":0}
{"kind":{"shared":{"status":200,"terms":{"life":1000,"swr":2,"sie":3,"stale":true,"auth":false,"imm":false},"age_micros":5,"body":7,"personal":["set-cookie"],"excuse":"just-fetched","slices":{"length":9,"seed":0}}},"hops":0}"#;

fn survives<T: Serialize + DeserializeOwned>(recorded: &str) {
    let mut headers = HeaderMap::new();
    headers.insert(PEER_HEADER, recorded.parse().unwrap());
    let message: T = take(&mut headers).unwrap_or_else(|| panic!("cannot read {recorded}"));
    write(&mut headers, &message);
    assert_eq!(headers[PEER_HEADER], recorded);
}

#[test]
fn messages_are_as_recorded() {
    QUERIES.lines().for_each(survives::<Query>);
    RESULTS.lines().for_each(survives::<QueryResult>);
}

#[test]
fn a_content_query_is_tagged_as_its_reader_expects() {
    for recorded in QUERIES.lines() {
        if let Query::Content(query) | Query::VariantSlice(query) =
            serde_json::from_str(recorded).unwrap()
        {
            assert_eq!(serde_json::to_string(&query.tagged()).unwrap(), recorded);
        }
    }
}

#[test]
fn fields_and_failures_of_a_later_release_are_tolerated() {
    let later = r#"{"kind":{"failed":"sunspots"},"colour":"green"}"#;
    let result: QueryResult = serde_json::from_str(later).unwrap();
    assert_eq!(result.kind, Kind::Failed(Failure::OriginError));
}

#[test]
fn hot_without_a_level_means_the_leaves() {
    let result: QueryResult = serde_json::from_str(r#"{"kind":"declined","hot":true}"#).unwrap();
    assert_eq!(result.enter_at(), Some(LEAVES));
}
