package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// fetchPage returns nothing until the server is up.
func fetchPage(address string) string {
	response, err := http.Get(address)
	if err != nil {
		return ""
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body) // callers find that a short one lacks what they want
	return string(body)
}

func deployedFile(t *testing.T, name string) string {
	text, err := os.ReadFile(filepath.Join("../deploy", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

type prometheusServer struct {
	t   *testing.T
	url string
}

// startPrometheus runs the shipped configuration and rules, with other targets and without their waits.
func startPrometheus(t *testing.T, targets ...string) prometheusServer {
	program, dir, addr := needProgram(t, "prometheus"), t.TempDir(), "127.0.0.1:"+freePort(t)
	edit := strings.NewReplacer("winnow:9121", strings.Join(targets, `", "`), "15s", "1s")
	waits := regexp.MustCompile(`for: \d+m`)
	for _, name := range []string{"prometheus.yml", "alerts.yml"} {
		text := waits.ReplaceAllString(edit.Replace(deployedFile(t, "prometheus/"+name)), "for: 0s")
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	cmd := exec.Command(program, "--web.listen-address", addr, "--log.level", "warn")
	cmd.Dir = dir
	startProcess(t, cmd)
	p := prometheusServer{t, "http://" + addr}
	eventually(t, "Prometheus to start", func() bool { return strings.Contains(fetchPage(p.url+"/-/ready"), "is Ready") })
	return p
}

// await waits until a query has a sample that is a number.
func (p prometheusServer) await(query string) {
	p.t.Helper()
	number := regexp.MustCompile(`"value":\[[\d.]+,"-?\d`)
	eventually(p.t, "data from "+query, func() bool { return number.MatchString(p.query(query)) })
}

func (p prometheusServer) query(query string) string {
	p.t.Helper()
	answer := fetchPage(p.url + "/api/v1/query?query=" + url.QueryEscape(query))
	if !strings.Contains(answer, `"status":"success"`) {
		p.t.Fatalf("%s: %s", query, answer)
	}
	return answer
}

func startScraped(t *testing.T, flags ...string) (_ *instance, target string) {
	target = "127.0.0.1:" + freePort(t)
	return startServer(t, append(flags, "--metrics-addr", target)...), target
}

func dashboardQueries(t *testing.T, target string) (queries []string) {
	type panel struct {
		Targets []struct{ Expr string }
		Panels  []panel // of the dashboard, or of a row
	}
	var dashboard panel
	text := strings.NewReplacer("$instance", target, "$__rate_interval", "1m").Replace(deployedFile(t, "grafana/dashboards/winnow.json"))
	if err := json.Unmarshal([]byte(text), &dashboard); err != nil {
		t.Fatal(err)
	}
	panels := dashboard.Panels
	for _, row := range dashboard.Panels {
		panels = append(panels, row.Panels...)
	}
	for _, panel := range panels {
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr)
		}
	}
	if len(queries) == 0 || len(queries) != strings.Count(text, `"expr"`) {
		t.Fatalf("found only %d of the dashboard's queries", len(queries))
	}
	return queries
}

func TestPrometheusRulesAndDashboard(t *testing.T) {
	t.Parallel()
	healthy, healthyTarget := startScraped(t)
	certFile, keyFile := writeSelfSigned(t) // it expires in an hour
	troubled, troubledTarget := startScraped(t, "--maxmemory", "1mb", "--maxmemory-clients", "1mb",
		"--tls-port", freePort(t), "--tls-cert-file", certFile, "--tls-key-file", keyFile)
	killed, killedTarget := startScraped(t)
	leaderTarget, waitingTarget := startTroubledGroup(t)
	p := startPrometheus(t, healthyTarget, troubledTarget, killedTarget, leaderTarget, waitingTarget)
	p.await("count(winnow_build_info) == 5") // so that what follows is seen as an increase

	c := healthy.Dial(2)
	c.Expect(":1", "BF.ADD", "k", "a")
	killed.Kill()
	makeEveryTrouble(t, troubled)
	for _, query := range dashboardQueries(t, healthyTarget) {
		c.Expect(":1", "BF.EXISTS", "k", "a")
		if strings.Contains(query, "winnow_commands_total") { // a rate needs a scrape on each side of a command
			p.await(`winnow_commands_total{command="bf.exists"}`)
			c.Expect(":1", "BF.EXISTS", "k", "a")
		}
		if strings.Contains(query, "winnow_group_") {
			query = strings.ReplaceAll(query, healthyTarget, leaderTarget)
		}
		p.await(query)
	}

	rules := deployedFile(t, "prometheus/alerts.yml")
	alerts := regexp.MustCompile(`- alert: (\w+)`).FindAllStringSubmatch(rules, -1)
	if len(alerts) == 0 || len(alerts) != strings.Count(rules, "expr:") {
		t.Fatalf("found only %d of the rules", len(alerts))
	}
	for _, alert := range alerts {
		p.await(fmt.Sprintf(`ALERTS{alertname=%q, alertstate="firing"}`, alert[1]))
	}
	if got := p.query(fmt.Sprintf(`ALERTS{instance=%q, alertname!="WinnowDown"}`, healthyTarget)); !strings.Contains(got, `"result":[]`) {
		t.Errorf("alerts fire for a healthy server: %s", got)
	}
	if got := fetchPage(p.url + "/api/v1/alerts"); strings.Contains(got, "error expanding") || !strings.Contains(got, "winnow on "+killedTarget) {
		t.Errorf("the alerts' texts are wrong: %s", got)
	}
}

func makeEveryTrouble(t *testing.T, s *instance) {
	deaf, big := s.Dial(2), strings.Repeat("x", 256<<10)
	eventually(t, "a client that never reads to be closed", func() bool { return deaf.write(encodeCommand("ECHO", big)) != nil })

	c, items := s.Dial(2), strings.Fields("ITEMS a b c d e f g h i j")
	c.Expect("*", slices.Concat(strings.Fields("BF.INSERT full CAPACITY 10 ERROR 1e-6 NONSCALING"), items)...)
	c.Expect("*", itemCommand("CF.INSERT layered CAPACITY 4 ITEMS", 0, 3000)...)
	c.Expect(`+"OK"`, "BF.RESERVE", "most", "0.01", "800000", "NONSCALING")
	c.Expect(`-"OOM"*`, "BF.RESERVE", "more", "0.01", "800000")

	limitFileSize(t, s, 1)
	_, _ = s.Dial(2).Try("BF.ADD", "most", "a") // the write that meets the full disk gets no answer
	c.Expect(`-""*`, "SAVE")
	c.Expect(`+"OK"`, "CONFIG", "SET", "maxclients", "1")
}

func TestRedisExporterScrapes(t *testing.T) {
	t.Parallel()
	program, err := exec.LookPath("redis_exporter")
	if err != nil {
		program = needProgram(t, "prometheus-redis-exporter") // Debian's name for it
	}
	s, addr := startServer(t), "127.0.0.1:"+freePort(t)
	s.Dial(2).Expect(":1", "BF.ADD", "k", "a")
	exporter := startProcess(t, exec.Command(program, "-redis.addr", s.URL(), "-web.listen-address", addr))
	var page string
	eventually(t, "redis_exporter to answer", func() bool {
		page = fetchPage("http://" + addr + "/metrics")
		return page != ""
	})
	for _, sample := range []string{
		"redis_up 1", `redis_exporter_last_scrape_error{err=""} 0`, `redis_db_keys{db="db0"} 1`, `redis_commands_total{cmd="bf.add"} 1`,
		"redis_config_maxclients 10000", "redis_slowlog_length ", "redis_memory_used_bytes ", "redis_aof_enabled 1",
	} {
		if !strings.Contains(page, "\n"+sample) {
			t.Errorf("the exporter gives no %s", sample)
		}
	}
	for line := range strings.Lines(exporter.Log()) {
		if strings.Contains(line, "level=error") && !strings.Contains(line, "LATENCY") { // which it can do without
			t.Errorf("the exporter logged %s", line)
		}
	}
}
