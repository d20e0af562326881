<?php
// A login that asks Sentinel from PHP, with no extension:  php login.php IP PASSWORD

// The answer, or null if the daemon is down or silent for half a second.
function sentinel(string $method, string $target, ?array $fields = null): ?array
{
    $path = getenv('SENTINEL_SOCKET') ?: '/run/sentinel/api.sock';
    $response = '';
    if ($socket = @stream_socket_client("unix://$path", timeout: 0.5)) {
        stream_set_timeout($socket, 0, 500_000);
        $body = $fields ? json_encode($fields) : '';
        $length = strlen($body);
        // In HTTP/1.0 the answer is never chunked, and ends with the connection.
        @fwrite($socket, "$method $target HTTP/1.0\r\nContent-Type: application/json\r\nContent-Length: $length\r\n\r\n$body");
        $response = (string) @stream_get_contents($socket);
        fclose($socket);
    }
    if (!preg_match('~^HTTP/1\.. 200 .*?\r\n\r\n(.*)~s', $response, $match)) {
        error_log('sentinel: ' . (strtok($response, "\r") ?: 'no answer'));
        return null;
    }
    return json_decode($match[1], true);
}

[, $ip, $password] = $argv;

// While the daemon is down, everyone is clean.
$answer = sentinel('GET', '/v1/difficulty?ip=' . urlencode($ip)) ?? ['difficulty' => 131072, 'banned' => false];
echo "difficulty {$answer['difficulty']}\n";

if ($answer['banned']) {
    echo "banned\n";
} elseif ($password === 'sesame') {
    echo "welcome\n";
} else {
    sentinel('POST', '/v1/failures', ['ip' => $ip]);
    echo "wrong password\n";
}
