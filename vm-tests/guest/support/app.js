// A web server that logs each request that reaches it: plain on 8080, TLS with HTTP/1.1 or HTTP/2 on
// 8443, and plain HTTP/2 on 8081. It also serves git, and echoes after an upgrade.
const [fs, http, http2, { spawn }] = ["fs", "http", "http2", "child_process"].map(require);
const dir = "/run/hosts";

function note({ method, url, httpVersion, headers }) {
  const line = `${method} ${headers.host ?? headers[":authority"]} ${url} ${httpVersion} ${headers["x-token"] ?? "-"}`;
  fs.appendFileSync(`${dir}/app.log`, line + "\n");
}

function git(request, response) {
  const [PATH_INFO, QUERY_STRING = ""] = request.url.split("?");
  const env = {
    PATH: process.env.PATH, GIT_PROJECT_ROOT: `${dir}/git`, GIT_HTTP_EXPORT_ALL: "1", REMOTE_USER: "me", PATH_INFO, QUERY_STRING,
    REQUEST_METHOD: request.method, CONTENT_TYPE: request.headers["content-type"] ?? "", GIT_PROTOCOL: request.headers["git-protocol"] ?? "",
  };
  const [backend, parts] = [spawn("git", ["http-backend"], { env, uid: fs.statSync(env.GIT_PROJECT_ROOT).uid }), []];
  request.pipe(backend.stdin).on("error", () => {});
  backend.stdout.on("data", (part) => parts.push(part)).on("end", () => {
    const whole = Buffer.concat(parts);
    const end = whole.indexOf("\r\n\r\n");
    const { Status = "200", ...headers } = Object.fromEntries(String(whole.subarray(0, end)).split("\r\n").map((line) => line.split(": ")));
    response.writeHead(parseInt(Status), headers).end(whole.subarray(end + 4));
  });
}

function serve(request, response) {
  note(request);
  if (request.url.includes(".git/")) return git(request, response);
  if (request.url.endsWith("/goaway")) request.stream.session.close();
  let count = 0;
  request.on("data", (part) => (count += part.length)).on("end", () => {
    if (request.url.endsWith("/trailer")) response.addTrailers({ "grpc-status": "7" });
    response.end(request.url.endsWith("/big") ? Buffer.alloc(6e6) : `got ${count}`);
  });
}

function upgrade(request, socket) {
  note(request);
  socket.write(`HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: ${request.headers.upgrade}\r\n\r\n`);
  socket.on("error", () => {}).pipe(socket);
}

const [key, cert] = ["key", "cert"].map((name) => fs.readFileSync(`${dir}/${name}.pem`));
http.createServer(serve).on("upgrade", upgrade).listen(8080);
http2.createServer(serve).listen(8081);
http2.createSecureServer({ key, cert, allowHTTP1: true, settings: { enableConnectProtocol: true } }, serve).on("upgrade", upgrade).listen(8443);
