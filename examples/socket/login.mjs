// A login that asks Sentinel from Node:  node login.mjs IP PASSWORD
import { request } from "node:http";
import { json } from "node:stream/consumers";

const socketPath = process.env.SENTINEL_SOCKET ?? "/run/sentinel/api.sock";

// The answer, or null if there is none within half a second.
async function sentinel(method, path, body) {
  const headers = { "Content-Type": "application/json" };
  try {
    const response = await new Promise((resolve, reject) => {
      request({ socketPath, method, path, headers, signal: AbortSignal.timeout(500) }, resolve)
        .on("error", reject)
        .end(JSON.stringify(body));
    });
    const answer = await json(response);
    if (response.statusCode !== 200) throw new Error(answer.message);
    return answer;
  } catch (error) {
    console.error(`sentinel: ${error.message}`);
    return null;
  }
}

const [ip, password] = process.argv.slice(2);

// While the daemon is down, everyone is clean.
const clean = { difficulty: 131072, banned: false };
const answer = (await sentinel("GET", `/v1/difficulty?ip=${encodeURIComponent(ip)}`)) ?? clean;
console.log(`difficulty ${answer.difficulty}`);

if (answer.banned) {
  console.log("banned");
} else if (password === "sesame") {
  console.log("welcome");
} else {
  await sentinel("POST", "/v1/failures", { ip });
  console.log("wrong password");
}
