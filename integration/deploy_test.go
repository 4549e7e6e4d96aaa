package integration

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"
)

// A container is the environment that a deployment gives one server. No container
// engine is needed: the binary is run with it, on loopback ports and in a directory.
type container struct {
	host string            // the name by which the others reach it
	env  map[string]string // with paths that are already this machine's

	port, monitor string
}

// runContainers starts them all, and returns what turns their addresses into this machine's.
func runContainers(t *testing.T, containers []*container) *strings.Replacer {
	var addresses []string
	for _, c := range containers {
		c.port = lastingPort(t)
		c.monitor = "127.0.0.1:" + lastingPort(t)
		addresses = append(addresses, c.host+":6379", "127.0.0.1:"+c.port)
	}
	onLoopback := strings.NewReplacer(addresses...)
	for _, c := range containers {
		cmd := winnowCommand(t)
		cmd.Env = append(cmd.Env, "WINNOW_PORT="+c.port)
		for name, text := range c.env {
			text = onLoopback.Replace(text)
			switch {
			case text == "6379":
				text = c.port
			case text == ":9121":
				text = c.monitor
			case strings.Contains(text, ":6379"):
				t.Fatalf("%s has an address that is no member's: %s", name, text)
			}
			cmd.Env = append(cmd.Env, name+"="+text)
		}
		startProcess(t, cmd)
	}
	return onLoopback
}

// expectOneStore requires that each container gets ready, wants the password, and sees the others' writes.
func expectOneStore(t *testing.T, containers []*container, password string, settings *tls.Config) (last *rawConn) {
	for i, c := range containers {
		eventually(t, c.host+" to be ready", func() bool { return readiness(c.monitor) == http.StatusOK })
		last = dialRaw(t, "tcp", "127.0.0.1:"+c.port)
		if settings != nil {
			last = newRawConn(t, tls.Client(last.Conn, settings))
		}
		if password != "" {
			last.Expect(`-"NOAUTH"*`, "DBSIZE")
			last.Expect(`+"OK"`, "AUTH", password)
		}
		last.Expect(":1", "CF.ADD", "k", "a")
		last.Expect(fmt.Sprint(":", i+1), "CF.COUNT", "k", "a")
	}
	return last
}

func runDeployTool(t *testing.T, env []string, name string, args ...string) outcome {
	cmd := exec.Command(needProgram(t, name), args...)
	cmd.Env = append([]string{"HOME=" + t.TempDir()}, env...)
	return runCommand(t, cmd)
}

func TestComposeFileRunsAGroup(t *testing.T) {
	t.Parallel()
	args := []string{"-f", "../deploy/compose-group.yaml", "config", "--format", "json"}
	if r := runDeployTool(t, nil, "docker-compose", args...); r.Code == 0 || !strings.Contains(r.Stderr, "WINNOW_GROUP_SECRET") {
		t.Errorf("without a secret: %+v", r)
	}
	r := runDeployTool(t, []string{"WINNOW_GROUP_SECRET=s", "WINNOW_REQUIREPASS=" + secretWord}, "docker-compose", args...)
	var project struct {
		Services map[string]struct {
			Environment map[string]string
			Volumes     []struct{ Source, Target string }
		}
	}
	if err := json.Unmarshal([]byte(r.Stdout), &project); err != nil || len(project.Services) != 3 {
		t.Fatalf("%+v, error %v", r, err)
	}
	volumes := t.TempDir()
	var containers []*container
	for name, service := range project.Services {
		if len(service.Volumes) != 1 || service.Volumes[0].Target != "/data" {
			t.Fatalf("%s has the volumes %v", name, service.Volumes)
		}
		service.Environment["WINNOW_DIR"] = filepath.Join(volumes, service.Volumes[0].Source)
		containers = append(containers, &container{host: name, env: service.Environment})
	}
	runContainers(t, containers)
	expectOneStore(t, containers, secretWord, nil)
}

const chartDir = "../deploy/helm/winnow"

// A manifest has those fields of every kind of Kubernetes object that the tests look at.
type manifest struct {
	Kind       string
	Metadata   struct{ Name string }
	Data       map[string]string
	StringData map[string]string `yaml:"stringData"`
	Spec       struct {
		ClusterIP       string `yaml:"clusterIP"`
		PublishNotReady bool   `yaml:"publishNotReadyAddresses"`
		MaxUnavailable  int    `yaml:"maxUnavailable"`
		Replicas        int
		ServiceName     string `yaml:"serviceName"`
		PodManagement   string `yaml:"podManagementPolicy"`
		Selector        struct {
			MatchLabels map[string]string `yaml:"matchLabels"`
			Labels      map[string]string `yaml:",inline"` // a Service's
		}
		Template struct {
			Metadata struct{ Labels map[string]string }
			Spec     podSpec
		}
	}
}

type podSpec struct {
	Containers []struct {
		Env    []struct{ Name, Value string }
		Mounts []struct {
			Name string
			Path string `yaml:"mountPath"`
		} `yaml:"volumeMounts"`
	}
	Volumes []struct {
		Name      string
		ConfigMap struct{ Name string } `yaml:"configMap"`
		Secret    struct {
			Name string `yaml:"secretName"`
		}
	}
}

// renderChart lints the chart with those values, and returns its objects by kind/name.
func renderChart(t *testing.T, values string) map[string]manifest {
	path := fileHolding(t, "values.yaml", values)
	if r := runDeployTool(t, nil, "helm", "lint", "--strict", chartDir, "-f", path); r.Code != 0 {
		t.Fatalf("%+v", r)
	}
	r := runDeployTool(t, nil, "helm", "template", "shop", chartDir, "--namespace", "prod", "-f", path)
	if r.Code != 0 {
		t.Fatalf("%+v", r)
	}
	objects := map[string]manifest{}
	for documents := yaml.NewDecoder(strings.NewReader(r.Stdout)); ; {
		var m manifest
		err := documents.Decode(&m)
		if errors.Is(err, io.EOF) {
			return objects
		}
		if err != nil {
			t.Fatal(err)
		}
		objects[m.Kind+"/"+m.Metadata.Name] = m
	}
}

// podsOf does what a cluster would with a StatefulSet: it names the pods, fills their volumes and expands their variables.
func podsOf(t *testing.T, objects map[string]manifest, setName string) (pods []*container) {
	set := objects["StatefulSet/"+setName].Spec
	spec := set.Template.Spec
	for i := range set.Replicas {
		dirs := map[string]string{"data": t.TempDir()}
		for _, v := range spec.Volumes {
			files := objects["ConfigMap/"+v.ConfigMap.Name].Data
			if v.Secret.Name != "" {
				files = objects["Secret/"+v.Secret.Name].StringData
			}
			dirs[v.Name] = dataDirWith(t, files)
		}
		name := fmt.Sprint(setName, "-", i)
		replacements := []string{"$(POD_NAME)", name}
		for _, mount := range spec.Containers[0].Mounts {
			replacements = append(replacements, mount.Path, dirs[mount.Name])
		}
		pod := &container{host: name + "." + set.ServiceName + ".prod.svc.cluster.local", env: map[string]string{}}
		for _, variable := range spec.Containers[0].Env {
			pod.env[variable.Name] = strings.NewReplacer(replacements...).Replace(variable.Value)
		}
		pods = append(pods, pod)
	}
	return pods
}

func TestChartRunsALoneServer(t *testing.T) {
	t.Parallel()
	objects := renderChart(t, "{}")
	pods := podsOf(t, objects, "shop-winnow")
	if _, has := objects["PodDisruptionBudget/shop-winnow"]; has || len(pods) != 1 {
		t.Fatalf("%d pods; a disruption budget: %v", len(pods), has)
	}
	runContainers(t, pods)
	expectSetting(expectOneStore(t, pods, "", nil), "group-members", "")
}

func TestChartRunsAGroup(t *testing.T) {
	t.Parallel()
	objects := renderChart(t, `
members: 3
password: {value: "012345"}
groupSecret: {existingSecret: ours}
tls: {existingSecret: certificates, clientCertificates: true}
settings: {appendfsync: always, group-lease: no, maxmemory: 100000000}`)
	set := objects["StatefulSet/shop-winnow"].Spec
	names := objects["Service/"+set.ServiceName].Spec
	if set.Replicas != 3 || set.PodManagement != "Parallel" || names.ClusterIP != "None" || !names.PublishNotReady {
		t.Errorf("the members could not find each other: %+v, %+v", set, names)
	}
	if objects["PodDisruptionBudget/shop-winnow"].Spec.MaxUnavailable != 1 {
		t.Error("the disruption budget is not one member")
	}

	later := time.Now().Add(time.Hour)
	authority := newIdentity(t, nil, later)
	own := newIdentity(t, authority, later)
	certificates := map[string]string{}
	for key, path := range map[string]string{"tls.crt": own.certFile, "tls.key": own.keyFile, "ca.crt": authority.certFile} {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		certificates[key] = string(text)
	}
	objects["Secret/certificates"] = manifest{StringData: certificates}
	objects["Secret/ours"] = manifest{StringData: map[string]string{"group-secret": groupSecret}}
	settings := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "127.0.0.1", Certificates: []tls.Certificate{own.Certificate}}
	settings.RootCAs.AddCert(authority.Leaf)

	pods := podsOf(t, objects, "shop-winnow")
	runContainers(t, pods)
	c := expectOneStore(t, pods, "012345", settings)
	expectSetting(c, "appendfsync", "always")
	expectSetting(c, "group-lease", "no")
	expectSetting(c, "maxmemory", "100000000")
}

func TestChartRefusesValuesThatCannotWork(t *testing.T) {
	t.Parallel()
	for values, cause := range map[string]string{
		"members=3":                     "a group needs groupSecret",
		"members=2,groupSecret.value=s": "members",
		"groups=0":                      "groups",
		"tls.clientCertificates=true":   "needs tls.existingSecret",
	} {
		r := runDeployTool(t, nil, "helm", "template", chartDir, "--set", values)
		if r.Code == 0 || !strings.Contains(r.Stderr, cause) {
			t.Errorf("%s: %+v", values, r)
		}
	}
}
