package integration

import (
	"io"
	"net/http"
	"strings"
	"testing"
)

func TestFailedCallsCountsCommandsAndNotItems(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	c.runAll("CMS.INITBYDIM s 5 5", "BF.RESERVE b 0.0001 1 NONSCALING", "BF.ADD b a")
	pipelinePushes(c, "CMS.INCRBY s a -1 b -1 c -1; CMS.INCRBY s a -1 b -1; CMS.INCRBY s a 1; BF.ADD b x; BF.ADD b y; BF.ADD b a")
	for field, want := range map[string]string{"cmdstat_cms.incrby": "failed_calls=2", "cmdstat_bf.add": "failed_calls=2"} {
		if got := c.infoText(field); !strings.HasSuffix(got, want) {
			t.Errorf("%s is %s, wanted %s", field, got, want)
		}
	}
}

func TestResetStatRestartsInfoAndLeavesMetricsCounting(t *testing.T) {
	t.Parallel()
	address := "127.0.0.1:" + freePort(t)
	s := startServer(t, "--metrics-addr", address)
	c := s.Dial(2)
	c.runAll("BF.ADD k "+strings.Repeat("x", 5000), "ECHO "+strings.Repeat("x", 5000), "EXISTS k absent", "PEXPIRE k 1", "NOSUCH", "SAVE")
	c.awaitInfo("expired_keys", 1, 1)
	c.Expect(`+"OK"`, "CONFIG", "RESETSTAT")
	info := c.Do("INFO", "everything")
	for _, want := range []string{
		"total_commands_processed:1", "total_connections_received:0", "total_error_replies:0", "expired_keys:0",
		"keyspace_hits:0", "keyspace_misses:0", "rdb_saves:0", "total_net_output_bytes:5", "total_net_input_bytes:31",
	} {
		if !strings.Contains(info, `\n`+want+`\r`) {
			t.Errorf("INFO lacks %s: %s", want, info)
		}
	}
	if strings.Contains(info, "errorstat_") || strings.Contains(info, "cmdstat_bf.add") {
		t.Errorf("INFO has kept counts of commands or errors: %s", info)
	}

	response, err := http.Get("http://" + address + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	for _, want := range []string{`winnow_commands_total{command="bf.add"} 1`, "winnow_keys_expired_total 1", "winnow_snapshots_total 1"} {
		if err != nil || !strings.Contains(string(page), want+"\n") {
			t.Errorf("the metrics lack %s (%v)", want, err)
		}
	}
}
