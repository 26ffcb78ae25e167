# conda env create -f environment.yml
name: bilinear
channels: [conda-forge]
dependencies:
  - python>=3.11
  - pip
  - cvxpy>=1.5.2
  - formulaic>=1.2
  - joblib>=1.4
  - matplotlib>=3.9
  - narwhals>=2.29
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2.2
  - pooch>=1.8
  - scipy>=1.14
  - statsmodels>=0.14.4
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pip:
      - -e .[book,test]
