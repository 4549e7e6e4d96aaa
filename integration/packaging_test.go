package integration

import (
	"debug/buildinfo"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestNoticesCoverExactlyTheLinkedModules(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "new", "notices.txt")
	if out, err := exec.Command("go", "run", "../deploy/notices", winnowBinary, path).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	notices, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	info, err := buildinfo.ReadFile(winnowBinary)
	if err != nil {
		t.Fatal(err)
	}
	titles := map[string]bool{}
	for _, match := range regexp.MustCompile(`(?m)^======== (.+): \S+ ========\n\n.*\s*\S`).FindAllSubmatch(notices, -1) {
		titles[string(match[1])] = true
	}
	for _, module := range info.Deps {
		if !titles[module.Path+" "+module.Version] {
			t.Errorf("there is no notice for %s", module.Path)
		}
	}
	if !titles["Go "+info.GoVersion] || len(titles) != len(info.Deps)+1 {
		t.Errorf("Go and %d modules are linked, and the notices are of %v", len(info.Deps), titles)
	}
}

// The go.mod lines in the manual must let another module find winnow/server.
func TestEmbeddingWorksAsTheManualShows(t *testing.T) {
	t.Parallel()
	root, err := filepath.Abs("..")
	if err != nil {
		t.Fatal(err)
	}
	goMod := "module app\n\ngo 1.26.0\n"
	for _, line := range readPage(t, "../docs/operations.md") {
		if line.fence == "```go.mod" {
			goMod += strings.ReplaceAll(line.text, "../winnow", fmt.Sprintf("%q", root)) + "\n"
		}
	}
	list := exec.Command("go", "list", "-find", "-mod=mod", "winnow/server")
	list.Dir = filepath.Dir(fileHolding(t, "go.mod", goMod))
	// Everything is in the module cache, and the checksums are winnow's own.
	list.Env = append(os.Environ(), "GOPROXY=off", "GOSUMDB=off", "GOWORK=off")
	runCommand(t, list).succeeds(t, "winnow/server\n")
}
