// Drives the suite's own modules. Its programs would listen on every interface, and cannot repeat
// a few tests.
//
//   suite.mjs FOLDER serve PORT        be the origin
//   suite.mjs FOLDER run PORT [ID]...  run these tests, or all, through the cache; print JSON

import http from 'node:http'
import { createRequire } from 'node:module'
import { pathToFileURL } from 'node:url'

const [folder, command, port, ...ids] = process.argv.slice(2)
const load = path => import(pathToFileURL(`${folder}/${path}`))

if (command === 'serve') {
  const handlers = new Map()
  for (const name of ['config', 'state', 'test']) {
    handlers.set(name, (await load(`server/handle-${name}.mjs`)).default)
  }
  http.createServer((request, response) => {
    const [, name, ...rest] = new URL(request.url, 'http://localhost').pathname.split('/')
    if (handlers.has(name)) handlers.get(name)(rest, request, response)
    else response.writeHead(404).end()
  }).listen(port, '127.0.0.1')
} else {
  const { runTests, getResults } = await load('client/runner.mjs')
  const fetch = createRequire(`${folder}/`)('node-fetch')
  const tests = (await load('tests/index.mjs')).default
    .flatMap(group => group.tests)
    .filter(test => ids.length === 0 || ids.includes(test.id))
  await runTests([{ tests }], fetch, false, `http://127.0.0.1:${port}`)
  const results = getResults()
  console.log(JSON.stringify(tests.filter(test => test.id in results).map(test => ({
    id: test.id,
    kind: test.kind ?? 'required',
    depends_on: test.depends_on ?? [],
    failure: results[test.id] === true ? null : results[test.id].join(': ')
  }))))
}
